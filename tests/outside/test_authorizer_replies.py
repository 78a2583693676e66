"""Gives the authorizer's replies to SAM CLI's own validator."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from conftest import CLI, ROOT, code_block

EVENTS = sorted(ROOT.glob("events/authorizer-*.json"))
SAMPLE_KEY = "sample-key-0002"


def invoke(event, model="lab/model"):
    options = {"env": os.environ | {"KEYWARD_AUTHORIZER_MODEL": model}, "text": True}
    return subprocess.run([CLI, "invoke", "-"], input=event, capture_output=True, **options)


def judged_by_sam(event, replies):
    command = [
        Path(shutil.which("sam")).with_name("python"),
        ROOT / "tests/outside/sam_validator.py",
    ]
    pairs = json.dumps([[json.loads(event), reply.stdout] for reply in replies])
    return json.loads(subprocess.check_output(command, input=pairs, text=True))


@pytest.mark.parametrize("path", EVENTS, ids=lambda path: path.stem)
def test_sam_admits_an_allow_and_rejects_a_deny(path):
    # SAM reads a policy's resource as a regular expression, in which `$default` matches nothing.
    event = path.read_text().replace("$default", "prod")
    replies = [invoke(event), invoke(event, model="lab/other")]
    expected = [[True, "VALID"], [False, "MODEL_NOT_ALLOWED"]]
    unknown = invoke(event.replace(SAMPLE_KEY, "sample-key-0003"))
    if "rest" in path.stem:
        assert unknown.returncode == 1 and "Unauthorized" in unknown.stderr
    else:
        replies.append(unknown)
        expected.append([False, "NOT_FOUND"])
    assert judged_by_sam(event, replies) == expected


def test_the_guide_runs_every_sample_event():
    command = ["bash", "-ec", code_block("docs/guides/authorizer.md", "keyward invoke")]
    environment = os.environ | {"PATH": f"{CLI.parent}:{os.environ['PATH']}"}
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert output.count('"VALID"') == len(EVENTS) > 0
