"""Calls llama.cpp through the proxy, and checks that the ledger has llama.cpp's own token counts.

A `deployment` is the dev server, or moto behind the artefact that SAM built.
"""

import json
import os
import subprocess
import time
from collections import namedtuple
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta, timezone

import openai
import pytest
from baseten.client import ManagementClient
from baseten.client import managementapi as models

from conftest import CLI, dev_server, moto_server, running
from http_api import http_api

MODEL = "lab/model"
MESSAGES = [{"role": "user", "content": "Tell a long story."}]
EVENT_DELAY = timedelta(seconds=60)
# An HTTP API joins a repeated parameter with commas, so one id has a comma of its own.
ACME, BOLT = "Acme, Inc.", "bolt"
# Calls are recorded with or without a limit.
LIMITS = {ACME: [{"type": "TOKEN", "unit": "DAY", "threshold": 100_000}], BOLT: []}

Call = namedtuple("Call", "customer prefix input cached output")


def keyward(environment, *arguments):
    return json.loads(subprocess.check_output([CLI, *arguments, "--json"], env=environment))


class Deployment:
    def __init__(self, url, credential):
        self.environment = os.environ | {"KEYWARD_URL": url, "KEYWARD_API_KEY": credential}
        self.api = ManagementClient(api_key=credential, base_url_override=url).api
        self.started, self.calls = datetime.now(UTC), []

    def keys(self):
        """Creates two keys for each customer."""
        for customer, limits in LIMITS.items():
            group = {
                "metadata": {"external_entity_id": customer},
                "models": [{"slug": MODEL, "usage_limits": limits}],
                "hierarchy": {"limit_enforcement": "INDEPENDENT"},
            }
            group = self.api.post_gateway_groups(request=models.CreateGroupRequest(**group))
            for name in ("first", "second"):
                request = models.CreateApiKeyForGroupRequest(name=name)
                key = self.api.post_gateway_groups_api_keys(group_id=group.id, request=request)
                yield customer, key

    def serve_calls(self, llama):
        command = [CLI, "proxy", "--json", "--listen", "127.0.0.1:0", "--upstream", llama]
        with running(command, env=self.environment, stdout=subprocess.PIPE) as proxy:
            url = json.loads(proxy.stdout.readline())["url"]
            for customer, key in self.keys():
                client = openai.OpenAI(base_url=f"{url}/v1", api_key=key.api_key, timeout=120)
                for stream in (False, True):
                    counts = chat(client, stream, max_tokens=len(self.calls) + 1)
                    self.calls.append(Call(customer, key.prefix, *counts))
                with pytest.raises(openai.PermissionDeniedError):
                    client.chat.completions.create(model="lab/other", messages=MESSAGES)
            # Reports are sent in the background.
            deadline = time.monotonic() + 30
            while sum(row["requests"] for row in self.usage()) < len(self.calls):
                assert time.monotonic() < deadline, self.usage()
                time.sleep(0.2)

    def usage(self, *flags):
        dates = ["--from", str(self.started.date()), "--to", str(datetime.now(UTC).date())]
        return keyward(self.environment, "usage", *dates, *flags)["items"]

    def pages(self, **query):
        params = models.GetGatewayEventsParams(**{"start_time": self.started} | query)
        while True:
            page = self.api.get_gateway_events(params=params)
            yield page.items
            if not page.pagination.has_more:
                return
            params = models.GetGatewayEventsParams(cursor=page.pagination.cursor)

    def events(self, **query):
        return [event for page in self.pages(**query) for event in page]


def chat(client, stream, max_tokens):
    """Returns the upstream's input, cached and output token counts."""
    options = {"stream": True, "stream_options": {"include_usage": True}} if stream else {}
    options |= {"max_tokens": max_tokens, "extra_body": {"ignore_eos": True}}
    reply = client.chat.completions.create(model=MODEL, messages=MESSAGES, **options)
    usage = list(reply)[-1].usage if stream else reply.usage
    return usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens, usage.completion_tokens


@contextmanager
def on_dev(folder):
    with dev_server(folder) as dev:
        yield Deployment(dev.ready["url"], dev.ready["api_key"])


@contextmanager
def on_moto():
    with moto_server() as endpoint:
        variables = {"AWS_ENDPOINT_URL_DYNAMODB": endpoint, "KEYWARD_TABLE": "keyward"}
        environment = os.environ | variables
        keyward(environment, "table", "create")
        workspace = keyward(environment, "workspace", "create", "lab")
        with http_api(environment) as url:
            yield Deployment(url, workspace["api_key"])


@pytest.fixture(scope="module")
def deployments(llama, tmp_path_factory):
    """Sets up both together, so that they share one wait for their events to be listed."""
    with ExitStack() as stack:
        both = {"dev": on_dev(tmp_path_factory.mktemp("dev")), "moto": on_moto()}
        both = {name: stack.enter_context(context) for name, context in both.items()}
        for deployment in both.values():
            deployment.serve_calls(llama)
        time.sleep(EVENT_DELAY.total_seconds() + 1)
        yield both


@pytest.fixture(params=["dev", "moto"])
def deployment(request, deployments):
    return deployments[request.param]


def calls_of(events):
    """Sorts by output tokens, which is call order: each call has more than the one before."""

    def call(event):
        tokens = event.tokens
        counts = tokens.inputTokens, tokens.cachedInputTokens, tokens.outputTokens
        return Call(event.externalEntityId, event.apiKeyPrefix, *counts)

    return sorted(map(call, events), key=lambda call: call.output)


def test_baseten_client_lists_each_call_once_with_the_upstream_counts(deployment):
    events = deployment.events()
    assert calls_of(events) == deployment.calls
    assert any(call.cached for call in deployment.calls)
    assert {(event.type, event.modelSlug) for event in events} == {("API_BILLING_USAGE", MODEL)}
    assert len({event.idempotencyKey for event in events}) == len(events)
    times = [datetime.fromisoformat(event.timestamp) for event in events]
    assert times == sorted(times)


def test_a_cursor_alone_keeps_the_limit_and_the_filter(deployment):
    pages = list(deployment.pages(limit=3))
    assert [len(page) for page in pages] == [3, 3, 2]
    assert sum(pages, []) == deployment.events()
    pages = list(deployment.pages(limit=1, external_entity_ids=[ACME]))
    assert calls_of(sum(pages, [])) == deployment.calls[:4]
    assert max(map(len, pages)) == 1


def test_filters_may_be_repeated_and_combined(deployment):
    calls = deployment.calls
    prefixes = [calls[0].prefix, calls[-1].prefix]
    assert calls_of(deployment.events(api_keys=prefixes)) == calls[:2] + calls[-2:]
    assert calls_of(deployment.events(external_entity_ids=[ACME, BOLT])) == calls
    assert calls_of(deployment.events(api_keys=prefixes, external_entity_ids=[BOLT])) == calls[-2:]
    assert deployment.events(external_entity_ids=["Acme"]) == []


def test_a_long_filter_is_paged_by_its_cursor_alone(deployment):
    customers = [ACME, *(f"{number:0100}" for number in range(79))]
    pages = list(deployment.pages(limit=1, external_entity_ids=customers))
    assert calls_of(sum(pages, [])) == deployment.calls[:4]


def test_a_time_with_an_offset_splits_the_events_in_two(deployment):
    events = deployment.events()
    middle = datetime.fromisoformat(events[4].timestamp).astimezone(timezone(timedelta(hours=5.5)))
    before, after = deployment.events(end_time=middle), deployment.events(start_time=middle)
    assert before + after == events
    assert before and events[4] in after


def test_keyward_usage_matches_the_upstream_counts(deployment):
    def sums(customer):
        calls = [call for call in deployment.calls if call.customer == customer]
        return {
            "external_entity_id": customer,
            "model": MODEL,
            "requests": len(calls),
            "estimated_requests": 0,
            "input_tokens": sum(call.input for call in calls),
            "cached_tokens": sum(call.cached for call in calls),
            "cache_write_tokens": 0,
            "output_tokens": sum(call.output for call in calls),
            "total_tokens": sum(call.input + call.output for call in calls),
            "cost": "0",
            "unpriced_requests": len(calls),
        }

    expected = [sums(ACME), sums(BOLT)]
    assert [{name: row[name] for name in expected[0]} for row in deployment.usage()] == expected


def test_keyward_usage_prices_each_kind_of_token(dev):
    prices = ["--input=0.5", "--cached-input=0.05", "--cache-write=0.625", "--output=1.5"]
    dev.keyward("price", "set", MODEL, "--group", dev.group, *prices)
    key = dev.http.post(f"groups/{dev.group}/api_keys", json={}).json()["api_key"]
    report = {"key": key, "model": MODEL, "tokens": 23_000_000, "request_id": "priced"}
    report |= {"input_tokens": 22_000_000, "output_tokens": 1_000_000}
    report |= {"cached_tokens": 10_000_000, "cache_write_tokens": 8_000_000}
    dev.http.post("usage", json=report).raise_for_status()
    [line] = dev.keyward("usage")["items"]
    assert (line["external_entity_id"], line["model"]) == ("sample", MODEL)
    assert line["cost"] == str(round(4 * 0.5 + 10 * 0.05 + 8 * 0.625 + 1.5))
