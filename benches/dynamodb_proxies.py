"""Proxies in front of the DynamoDB emulator that inspect its calls or inject conflicts."""

import json
import random
from collections.abc import Callable
from typing import Any

from servers import DelayProxy, operation_of


def body_of(message: bytes) -> Any:
    return json.loads(message.partition(b"\r\n\r\n")[2])


class ReadCounter(DelayProxy):
    """Counts the items that queries read, which is what DynamoDB bills."""

    items = 0

    def respond(self, request: bytes, forward: Callable[[bytes], bytes]) -> bytes:
        reply = forward(request)
        if operation_of(request) == "Query":
            with self.lock:
                self.items += body_of(reply)["ScannedCount"]
        return reply


class ConflictInjector(DelayProxy):
    """Cancels a transaction that shares an item with one in flight, as DynamoDB does.

    The emulator serialises transactions, so it never has a conflict of its own.
    `rate` is the fraction of the other transactions that are cancelled too.
    """

    def __init__(self, upstream_port: int, seconds: float, rate: float) -> None:
        self.rate, self.random = rate, random.Random(7)
        self.in_transaction: set[tuple[str, str]] = set()
        self.conflicts = 0
        super().__init__(upstream_port, seconds)

    def respond(self, request: bytes, forward: Callable[[bytes], bytes]) -> bytes:
        if operation_of(request) != "TransactWriteItems":
            return forward(request)
        steps = [step for each in body_of(request)["TransactItems"] for step in each.values()]
        keys = [step.get("Key") or step["Item"] for step in steps]
        items = [(key["pk"]["S"], key["sk"]["S"]) for key in keys]
        with self.lock:
            conflicts = [item in self.in_transaction for item in items]
            conflicts[-1] |= self.random.random() < self.rate
            if any(conflicts):
                self.conflicts += 1
                return cancellation(conflicts)
            self.in_transaction.update(items)
        try:
            return forward(request)
        finally:
            with self.lock:
                self.in_transaction.difference_update(items)


def cancellation(conflicts: list[bool]) -> bytes:
    reasons = [{"Code": "TransactionConflict" if each else "None"} for each in conflicts]
    kind = "com.amazonaws.dynamodb.v20120810#TransactionCanceledException"
    body = json.dumps({"__type": kind, "CancellationReasons": reasons})
    return f"HTTP/1.1 400 Bad Request\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode()
