"""llama.cpp's HTTP server on loopback, offline. Usage: llama_server.py MODEL.gguf PORT"""

import signal
import sys

import xllamacpp

params = xllamacpp.CommonParams()
params.model.path = sys.argv[1]
params.offline = True
params.hostnames, params.port = ["127.0.0.1"], int(sys.argv[2])
params.n_ctx, params.n_parallel = 2048, 4
params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
params.embedding = True
# With mean pooling, this server aborts while loading the model.
params.pooling_type = xllamacpp.llama_pooling_type.LLAMA_POOLING_TYPE_LAST

server = xllamacpp.Server(params)
print("ready", flush=True)
signal.pause()
