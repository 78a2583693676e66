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
    # A package's files have a fixed, old modification time, so Cargo would reuse an earlier build.
    for path in source.rglob("*"):
        path.touch()
    return ["--path", source]


def from_git(_):
    return ["--git", ROOT.as_uri(), "keyward"]


# Cargo keys a build by the package's version and settings, not by its location. A distinct setting
# for each source keeps it from being confused with the other one, or with the checkout.
@pytest.mark.parametrize(
    ("source", "codegen_units"), [(from_package, 8), (from_git, 9)], ids=["package", "git"]
)
def test_dev_and_import_work(source, codegen_units, tmp_path):
    install = ["install", "--locked", "--debug", "--bin", "keyward", "--root", tmp_path]
    install += ["--config", f"profile.dev.package.keyward.codegen-units={codegen_units}"]
    run_cargo([*install, *source(tmp_path)], ROOT / "target/install", cwd=tmp_path)

    key = os.urandom(24).hex()
    with dev_server(tmp_path, tmp_path / "bin/keyward") as dev:
        output = dev.shell(f'. .keyward/env; echo {key} | keyward import - --group "$GROUP_ID"')
        assert output.startswith("1 registered")
        assert dev.verdict(key) == "VALID"
