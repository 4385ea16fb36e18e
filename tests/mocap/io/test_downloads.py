import hashlib
import importlib.util
import json
import os
import shutil
import tarfile
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from mocap.errors import MocapError
from mocap.io.downloads import SAMPLE_TAKE, Bundle, Member, fetch

MEMBER = Member("models/a.bin", "toy/a.bin", hashlib.sha256(b"weights").hexdigest())
BUNDLE = Bundle("the toy", "toy", "toy==1.0", (MEMBER,))


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    """A wheel in a folder that is all that pip may look at, and an empty cache."""
    path = tmp_path / "index" / "toy-1.0-cp311-cp311-manylinux_2_28_x86_64.whl"
    path.parent.mkdir()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("toy/a.bin", b"weights")
        archive.writestr(
            "toy-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: toy\nVersion: 1.0\n"
        )
        archive.writestr("toy-1.0.dist-info/WHEEL", "Wheel-Version: 1.0\n")
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(path.parent))
    monkeypatch.setenv("MOCAP_CACHE", str(tmp_path / "cache"))
    return path


@pytest.fixture
def server(wheel, monkeypatch):
    """The address of a loopback server for the wheel's folder."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=wheel.parent)
    with HTTPServer(("127.0.0.1", 0), handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


def test_a_wheel_arrives_without_pip_from_uvs_index_in_a_relative_cache(
    wheel, server, monkeypatch, tmp_path
):
    (wheel.parent / "toy").mkdir()
    wheel.rename(wheel.parent / "toy" / wheel.name)
    for name in ("PIP_NO_INDEX", "PIP_FIND_LINKS", "PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("UV_DEFAULT_INDEX", server)
    monkeypatch.setenv("MOCAP_CACHE", "relative")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    fetch(BUNDLE)
    assert (tmp_path / "relative/toy/models/a.bin").read_bytes() == b"weights"


def test_a_plain_file_comes_from_the_first_origin_that_has_it(wheel, server):
    (wheel.parent / "login.html").write_text("Please log in")
    (wheel.parent / "a.bin").write_bytes(b"weights")
    bundle = replace(BUNDLE, origin=f"{server}/absent", mirrors=(f"{server}/login.html",))
    with pytest.raises(MocapError, match=r"404.*wrong checksum"):
        fetch(bundle)
    folder = fetch(replace(bundle, mirrors=(*bundle.mirrors, f"{server}/a.bin")))
    assert (folder / MEMBER.name).read_bytes() == b"weights"


@pytest.mark.skipif(not shutil.which("npm"), reason="npm is not installed")
def test_a_file_comes_out_of_an_npm_package(wheel, server, monkeypatch, tmp_path):
    about = {"name": "toy", "version": "1.0.0"}
    (tmp_path / "package/toy").mkdir(parents=True)
    (tmp_path / "package/toy/a.bin").write_bytes(b"weights")
    (tmp_path / "package/package.json").write_text(json.dumps(about))
    with tarfile.open(wheel.parent / "toy.tgz", "w:gz") as archive:
        archive.add(tmp_path / "package", "package")
    versions = {"1.0.0": about | {"dist": {"tarball": f"{server}/toy.tgz"}}}
    (wheel.parent / "toy").write_text(json.dumps({"name": "toy", "versions": versions}))
    for name in [name for name in os.environ if name.lower().startswith("npm_config_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("npm_config_registry", server)
    monkeypatch.setenv("npm_config_update_notifier", "false")
    monkeypatch.setenv("npm_config_cache", str(tmp_path / "npm"))
    folder = fetch(replace(BUNDLE, origin="npm:toy@1.0.0"))
    assert (folder / MEMBER.name).read_bytes() == b"weights"


def test_without_npm_a_package_comes_from_the_configured_registry(
    wheel, server, monkeypatch, tmp_path
):
    (tmp_path / "a.bin").write_bytes(b"weights")
    (wheel.parent / "@lab/toy/-").mkdir(parents=True)
    with tarfile.open(wheel.parent / "@lab/toy/-/toy-1.0.0.tgz", "w:gz") as archive:
        archive.add(tmp_path / "a.bin", "package/toy/a.bin")
    for name in [name for name in os.environ if name.lower().startswith("npm_config_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("NPM_CONFIG_USERCONFIG", str(tmp_path / "npmrc"))
    bundle = replace(BUNDLE, origin="npm:@lab/toy@1.0.0")
    with pytest.raises(MocapError, match="NPM_CONFIG_REGISTRY"):
        fetch(bundle)
    (tmp_path / "npmrc").write_text(f"; a mirror\nregistry = {server}/\n")
    assert (fetch(bundle) / MEMBER.name).read_bytes() == b"weights"


def test_a_wheel_is_fetched_once_and_offline_the_user_is_told_what_to_put_where(wheel, tmp_path):
    file = fetch(BUNDLE) / "models" / "a.bin"
    assert file.read_bytes() == b"weights"
    wheel.unlink()
    assert fetch(BUNDLE) == tmp_path / "cache" / "toy"
    file.write_bytes(b"damaged")
    with pytest.raises(MocapError) as refusal:
        fetch(BUNDLE)
    assert "pip download toy==1.0 --no-deps" in str(refusal.value)
    assert f"toy/a.bin -> {file}" in str(refusal.value)


def test_a_damaged_copy_is_replaced_and_a_wrong_download_is_never_kept(wheel, server, tmp_path):
    bundle = replace(BUNDLE, origin=f"{server}/{wheel.name}")
    with pytest.raises(MocapError, match="wrong checksum"):
        fetch(replace(bundle, members=(replace(MEMBER, sha256="0" * 64),)))
    assert list((tmp_path / "cache" / "toy").iterdir()) == []
    file = fetch(bundle) / MEMBER.name
    file.write_bytes(b"damaged")
    fetch(bundle)
    assert file.read_bytes() == b"weights"


def test_files_come_from_the_makers_folder_and_else_from_their_wheel(wheel, server, monkeypatch):
    (wheel.parent / "assets").mkdir()
    bundle = replace(BUNDLE, origin=f"{server}/assets/", mirrors=("toy==1.0",))
    file = fetch(bundle) / MEMBER.name
    assert file.read_bytes() == b"weights"
    wheel.unlink()
    file.replace(wheel.parent / "assets" / "a.bin")
    assert (fetch(bundle) / MEMBER.name).read_bytes() == b"weights"


def test_a_cache_that_cannot_be_written_is_explained(wheel, monkeypatch):
    monkeypatch.setenv("MOCAP_CACHE", str(wheel))
    with pytest.raises(MocapError, match="MOCAP_CACHE"):
        fetch(BUNDLE)


def test_the_sample_take_is_treadmill_two(data):
    for member in SAMPLE_TAKE.members:
        content = (data / "treadmill-two" / member.name).read_bytes()
        assert hashlib.sha256(content).hexdigest() == member.sha256
