"""The package as users get it: build_wheel, installed, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

import mocap

PACKAGES = ("calib", "configs", "mmdm", "mocap")
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def package_files(folder):
    files = (file for name in PACKAGES for file in (folder / name).rglob("*") if file.is_file())
    return {f.relative_to(folder).as_posix() for f in files if "__pycache__" not in f.parts}


def build_wheel(source, folder):
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, source)
    [wheel] = folder.glob("mmdm_mocap-*.whl")
    return wheel


def members(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


@pytest.fixture
def source(root, tmp_path):
    """A copy of the sources, so that no build leaves files in the checkout."""
    folder = tmp_path / "source"
    for name in PACKAGES:
        shutil.copytree(root / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("cli.py", "setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(root / name, folder)
    return folder


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_gives_every_file(source, tmp_path):
    git = ("git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "all"]):
        call(*git, *step)
    wheel = build_wheel(f"git+{source.as_uri()}", tmp_path / "dist")
    # With the same bytes as the wheel that the next test runs, this one runs too.
    assert members(wheel) == package_files(source) | {"cli.py"}
    with zipfile.ZipFile(wheel) as archive:
        assert all(archive.read(name) == (source / name).read_bytes() for name in members(wheel))


def test_the_installed_wheel_runs_a_take(source, small_take, tmp_path):
    expected = package_files(source) | {"cli.py"}
    wheel = build_wheel(source, tmp_path / "dist")
    assert members(wheel) == expected
    assert {"mmdm/weights/prior.safetensors", "configs/classical.toml"} <= expected
    shutil.rmtree(source)

    # The new environment borrows this one's libraries, but not its link to the checkout.
    home = {"base": tmp_path / "env", "platbase": tmp_path / "env"}
    venv.create(home["base"], symlinks=os.name != "nt")
    scripts, site = (Path(sysconfig.get_path(n, "venv", home)) for n in ("scripts", "purelib"))
    call(*PIP, "--python", home["base"], "install", *OFFLINE, wheel)
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    outside = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}

    found = call(scripts / "python", "-c", "import mocap; print(mocap.__file__)", **outside)
    assert Path(found.strip()).is_relative_to(site)
    assert call(scripts / "mocap", "--version", **outside).split()[1] == wheel.name.split("-")[1]
    call(scripts / "mocap", "run", small_take, "--fps", "30", **outside)
    assert len(mocap.load(tmp_path / "mocap-out" / "refined.h5").people) == 2
    assert (tmp_path / "mocap-out" / "report.html").is_file()
