"""Signs register and adopt requests, which would otherwise all fail the signature check."""

import base64
import os
from pathlib import Path

import schemathesis
from cryptography.hazmat.primitives.serialization import load_pem_private_key

PRIVATE_KEY = load_pem_private_key(Path(os.environ["KEYWARD_PRIVATE_KEY"]).read_bytes(), None)


def sign(request):
    body = request.body.encode() if isinstance(request.body, str) else request.body or b""
    request.headers["X-Baseten-Signature"] = base64.b64encode(PRIVATE_KEY.sign(body)).decode()
    return request


@schemathesis.hook
def before_call(context, case, kwargs):
    if case.path.endswith(("/register", "/adopt")):
        kwargs["auth"] = sign
