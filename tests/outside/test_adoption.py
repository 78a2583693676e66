"""Adopts keys by their stored hashes, from two libraries that never store the plaintext."""

import base64
import json
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from conftest import ROOT, django_shell

COUNT = 20

DJANGO = f"""
from rest_framework_api_key.models import APIKey

for _ in range({COUNT}):
    row, key = APIKey.objects.create_key(name="customer")
    row.refresh_from_db()
    print(key, row.hashed_key.removeprefix("sha512$$"))
"""

NODE = f"""
const {{ generateAPIKey }} = require("prefixed-api-key");

for (let made = 0; made < {COUNT}; made++) {{
  generateAPIKey({{ keyPrefix: "acme" }}).then((key) => console.log(key.token, key.longTokenHash));
}}
"""


def djangorestframework_api_key(folder):
    return django_shell(folder, DJANGO)


def prefixed_api_key(_folder):
    return subprocess.check_output(["node", "-e", NODE], cwd=ROOT / "tests/outside", text=True)


def adopt(dev, scheme, digest):
    private_key = load_pem_private_key(Path(dev.ready["private_key_path"]).read_bytes(), None)
    body = json.dumps({"scheme": scheme, "digest": digest}).encode()
    headers = {"X-Baseten-Signature": base64.b64encode(private_key.sign(body)).decode()}
    reply = dev.http.post(f"groups/{dev.group}/api_keys/adopt", content=body, headers=headers)
    assert reply.status_code == 200, reply.text
    return reply.json()["prefix"]


@pytest.mark.parametrize(
    ("library", "scheme"),
    [(djangorestframework_api_key, "sha512"), (prefixed_api_key, "sha256_after_underscore")],
)
def test_a_key_works_from_adoption_to_revocation(dev, library, scheme):
    digests = dict(line.split() for line in library(dev.folder).splitlines())
    assert len(digests) == COUNT

    for key, digest in digests.items():
        assert dev.verdict(key) == "NOT_FOUND"
        prefix = adopt(dev, scheme, digest)
        assert dev.verdict(key) == "VALID"
        assert dev.verdict(digest) == "NOT_FOUND"
        assert dev.verdict(f"acme_short_{digest}") == "NOT_FOUND"

        dev.http.delete(f"groups/{dev.group}/api_keys/{prefix}").raise_for_status()
        assert dev.verdict(key) == "REVOKED"
