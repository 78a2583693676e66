"""Seeds last month's usage directly in the table, since the API dates every report today."""

import random
import secrets
from collections import Counter
from datetime import UTC, date, datetime, time, timedelta
from itertools import chain, islice
from typing import Any

import boto3
from botocore.config import Config

from processes import DevServer

SHARDS, DAYS, BATCH = 16, 28, 25
SUMS = ["requests", "input_tokens", "cached_tokens", "output_tokens", "total_tokens"]

Item = dict[str, Any]


def last_month() -> date:
    return (datetime.now(UTC).date().replace(day=1) - timedelta(days=1)).replace(day=1)


def in_shard(item: Item, shard: int) -> Item:
    return item | {"pk": {"S": f"{item['pk']['S'].rpartition('#')[0]}#{shard}"}}


def event_at(event: Item, when: datetime, shard: int) -> Item:
    name = f"evt_{secrets.token_hex(16)}"
    return in_shard(event, shard) | {
        "sk": {"S": f"{int(when.timestamp()) * 1000:015}#{name}"},
        "id": {"S": name},
        "recorded_at": {"S": f"{when:%Y-%m-%dT%H:%M:%SZ}"},
    }


def total_on(total: Item, day: date, shard: int, calls: int) -> Item:
    _, group, _, model, _, prefix = total["sk"]["S"].split("#")
    sums = {name: {"N": str(int(total[name]["N"]) * calls)} for name in SUMS}
    sk = f"{day:%Y-%m}#{group}#{day}#{model}#{shard}#{prefix}"
    return in_shard(total, shard) | sums | {"sk": {"S": sk}, "date": {"S": str(day)}}


def copy_into_last_month(dev: DevServer, calls: int) -> None:
    """Copies existing events and totals. The table must have one reported call for each key.

    Each copy goes to a random shard, which is the worst case: a real instance sticks to one shard.
    """
    dynamodb = boto3.client(
        "dynamodb",
        endpoint_url=dev.endpoint,
        region_name="us-east-1",
        aws_access_key_id="local",
        aws_secret_access_key="local",
        config=Config(parameter_validation=False),
    )
    name = dev.environment["KEYWARD_TABLE"]
    stored: list[Item] = dynamodb.scan(TableName=name)["Items"]
    events, totals = (
        {item["prefix"]["S"]: item for item in stored if item["pk"]["S"].startswith(kind)}
        for kind in ("events#", "totals#")
    )

    start, rng = datetime.combine(last_month(), time(), UTC), random.Random(7)
    times = (start + timedelta(days=DAYS) * number / calls for number in range(calls))
    copies = [(rng.choice(list(events)), when, rng.randrange(SHARDS)) for when in times]
    rows = Counter((prefix, when.date(), shard) for prefix, when, shard in copies)
    items = chain(
        (event_at(events[prefix], when, shard) for prefix, when, shard in copies),
        (total_on(totals[prefix], day, shard, n) for (prefix, day, shard), n in rows.items()),
    )
    while batch := list(islice(items, BATCH)):
        dynamodb.batch_write_item(
            RequestItems={name: [{"PutRequest": {"Item": item}} for item in batch]}
        )
