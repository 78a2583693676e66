"""Prints whether SAM CLI's `local start-api` would admit a call. Run it with SAM's Python.

Reads a JSON list of [event, reply] pairs, and fails if SAM finds a reply malformed.
"""

import json
import sys

from samcli.local.apigw.authorizers.lambda_authorizer import LambdaAuthorizer


def judge(event, reply):
    version = event.get("version", "1.0")
    authorizer = LambdaAuthorizer(
        "keyward", event["type"].lower(), "keyward", [], version, None, version == "2.0"
    )
    arn = event.get("methodArn") or event["routeArn"]
    return authorizer.is_valid_response(reply, arn), authorizer.get_context(reply)["code"]


print(json.dumps([judge(event, reply) for event, reply in json.load(sys.stdin)]))
