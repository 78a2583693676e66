"""Installs the CLI outside the checkout, from a package and from git."""

import os
import subprocess
import tarfile

import pytest

from conftest import ROOT, dev_server, run_cargo


def from_package(folder):
    package = ["cargo", "package", "--locked", "--no-verify", "--allow-dirty"]
    subprocess.run([*package, "--target-dir", folder], cwd=ROOT, check=True)
    [crate] = (folder / "package").glob("keyward-*.crate")
    with tarfile.open(crate) as archive:
        archive.extractall(folder)
    source = folder / crate.stem
    # Cargo tells path packages apart by their settings and modification times, not by location.
    # New times make it rebuild this copy, and a setting of its own keeps the output separate from
    # that of the checkout.
    for path in source.rglob("*"):
        path.touch()
    return ["--path", source, "--config", "profile.dev.package.keyward.codegen-units=8"]


def from_git(_):
    return ["--git", ROOT.as_uri(), "keyward"]


@pytest.mark.parametrize("source", [from_package, from_git])
def test_dev_and_import_work(source, tmp_path):
    install = ["install", "--locked", "--debug", "--bin", "keyward", "--root", tmp_path]
    run_cargo([*install, *source(tmp_path)], ROOT / "target/install", cwd=tmp_path)

    key = os.urandom(24).hex()
    with dev_server(tmp_path, tmp_path / "bin/keyward") as dev:
        output = dev.shell(f'. .keyward/env; echo {key} | keyward import - --group "$GROUP_ID"')
        assert output.startswith("1 registered")
        assert dev.verdict(key) == "VALID"
