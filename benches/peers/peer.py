"""A minimal Python function that registers a key: one read, one signature check and
one conditional put. It polls the Runtime API itself."""

import base64
import hashlib
import http.client
import json
import os
from typing import Any

import boto3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

DYNAMODB = boto3.client("dynamodb")
TABLE = os.environ["KEYWARD_TABLE"]
INVOCATION = "/2018-06-01/runtime/invocation"


def register(event: dict[str, Any]) -> dict[str, Any]:
    headers, body = event["headers"], event["body"]
    workspace = headers["authorization"].split("_")[1]
    address = {"pk": {"S": f"workspace#{workspace}"}, "sk": {"S": "-"}}
    item = DYNAMODB.get_item(TableName=TABLE, Key=address, ConsistentRead=True)["Item"]
    public_key = Ed25519PublicKey.from_public_bytes(base64.b64decode(item["public_key"]["S"]))
    public_key.verify(base64.b64decode(headers["x-baseten-signature"]), body.encode())
    key = json.loads(body)["key"]
    DYNAMODB.put_item(
        TableName=TABLE,
        Item={
            "pk": {"S": f"peer#{workspace}#{key[:16]}"},
            "sk": {"S": "-"},
            "hash": {"S": hashlib.sha256(key.encode()).hexdigest()},
        },
        ConditionExpression="attribute_not_exists(pk)",
    )
    return {"statusCode": 200, "body": '{"ok":true}'}


def main() -> None:
    runtime = http.client.HTTPConnection(os.environ["AWS_LAMBDA_RUNTIME_API"])
    while True:
        runtime.request("GET", f"{INVOCATION}/next")
        invocation = runtime.getresponse()
        reply = json.dumps(register(json.load(invocation))).encode()
        request_id = invocation.headers["lambda-runtime-aws-request-id"]
        runtime.request("POST", f"{INVOCATION}/{request_id}/response", reply)
        runtime.getresponse().read()


if __name__ == "__main__":
    main()
