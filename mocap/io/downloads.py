"""Weights, models and the sample take: fetched with pooch, verified by SHA-256, and cached.

Each comes from its makers' own address, or else out of their package, through pip or npm.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

from mocap.errors import MocapError
from mocap.io.filesystem import file_digest
from mocap.io.npm import tarball_url

# Every system takes the same wheel, since only data comes out of it.
_WHEEL_TAGS = ("--platform", "manylinux_2_28_x86_64", "--python-version", "3.11")
_TIMEOUT_SECONDS = 20  # A server that is silent for this long has failed.
_NPM = "npm:"
_INDEX_VARIABLES = ("PIP_INDEX_URL", "UV_DEFAULT_INDEX", "UV_INDEX_URL")
_FAILURES = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    zipfile.BadZipFile,
    tarfile.TarError,
)


@dataclass(frozen=True)
class Member:
    """One file of a download."""

    name: str  # below the bundle's folder
    archive_path: str  # the end of its path, where the download is an archive
    sha256: str


@dataclass(frozen=True)
class Bundle:
    """Files that are fetched together.

    An origin is an address, a wheel as name==version, or a package as npm:name@version. An address
    is that of a zip or tar archive, of the only member, or, ending in /, of the members' folder.
    """

    title: str
    folder: str  # below the cache
    origin: str
    members: tuple[Member, ...]
    mirrors: tuple[str, ...] = ()  # further origins, tried in order


MEDIAPIPE_ASSETS = "https://storage.googleapis.com/mediapipe-assets/"
MEDIAPIPE_WHEEL = "mediapipe==0.10.21"
_TAKE = "Pose2Sim/Demo_MultiPerson"
_TAKE_VIDEOS = {
    "cam01": "543cee6a4c2c2b52dc9eac9137ee63d14f1f84e706a9a7264769edcb11e5ea53",
    "cam02": "8895092a7cf26359205a427b7ac2f4a935c2e0bd36d9b7a5140cb33faa468a6b",
    "cam03": "d3daf48cdf9f5603868ddb99166ddaf9b12279e7ce968922926560d5fd3f0c99",
    "cam04": "1490149dc40e7301fa5ceae23862b044ba5c398a8b2a40df21ed894702728c09",
}
SAMPLE_TAKE = Bundle(
    "the sample take",
    "sample-take",
    "pose2sim==0.10.49",
    (
        Member(
            "Calib.qca.txt",
            f"{_TAKE}/calibration/Calib.qca.txt",
            "fd90e4bbae3278ef1dc0cdd42a34ee06bf88286f628a02c00a29407aa39e34c5",
        ),
        *(Member(f"videos/{n}.mp4", f"{_TAKE}/videos/{n}.mp4", h) for n, h in _TAKE_VIDEOS.items()),
    ),
)


def cache_folder() -> Path:
    """$MOCAP_CACHE, or the system's usual place."""
    if given := os.environ.get("MOCAP_CACHE"):
        return Path(given).expanduser().absolute()
    return user_cache_path("mmdm-mocap", appauthor=False)


def sample_take() -> Path:
    """The folder of Pose2Sim's two-person take, with videos/ and the calibration."""
    return fetch(SAMPLE_TAKE)


def fetch(bundle: Bundle) -> Path:
    """Download the files that are missing or corrupt, and return the bundle's folder."""
    folder = cache_folder() / bundle.folder
    missing = [m for m in bundle.members if not _is_intact(folder / m.name, m)]
    if not missing:
        return folder
    errors: list[Exception] = []
    for origin in (bundle.origin, *bundle.mirrors):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder, prefix=".fetch-") as scratch:
                download = cache(partial(_download, folder=Path(scratch)))
                for member in missing:
                    name = Path(member.name).name if origin.endswith("/") else ""
                    _install(download(origin + name), member, folder)
            return folder
        except _FAILURES as error:
            errors.append(error)
    causes = "; ".join(dict.fromkeys(map(_describe_failure, errors)))
    raise MocapError(_manual_instructions(bundle, folder, causes)) from errors[-1]


def _describe_failure(error: Exception) -> str:
    """A failed connection's own message is several lines of its library's internals."""
    request = getattr(error, "request", None)
    if request is None or getattr(error, "response", None) is not None:
        return str(error)
    return f"{type(error).__name__} for {request.url}"


def _is_intact(path: Path, member: Member) -> bool:
    try:
        return file_digest(path) == member.sha256
    except OSError:
        return False


def _download(origin: str, folder: Path) -> Path:
    """Packages come through their own clients, so that the user's index and proxy apply."""
    if origin.startswith(_NPM) and not shutil.which("npm"):
        origin = tarball_url(origin.removeprefix(_NPM))
    if "://" in origin:
        import pooch

        pooch.get_logger().setLevel("WARNING")
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        # The members have checksums, whatever they are packed in, so the download needs none.
        return Path(pooch.retrieve(origin, None, path=folder, downloader=downloader))
    if origin.startswith(_NPM):
        command = [_find_program("npm"), "pack", origin.removeprefix(_NPM), "--ignore-scripts"]
        command += ["--fetch-retries=0", "--loglevel=error", "--pack-destination", str(folder)]
    else:
        command = [*_find_pip(), "download", origin, "--no-deps", "--quiet", "--dest", str(folder)]
        command += ["--only-binary", ":all:", *_WHEEL_TAGS]
        command += ["--no-input", "--disable-pip-version-check", "--retries", "1"]
    index = next(filter(None, map(os.environ.get, _INDEX_VARIABLES)), None)
    environment = os.environ | ({"PIP_INDEX_URL": index} if index else {})
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", cwd=folder, env=environment
    )
    package = next((path for path in folder.iterdir() if path.suffix in (".whl", ".tgz")), None)
    if done.returncode or package is None:
        raise OSError(f"{origin}: " + (done.stderr.strip() or "nothing came").splitlines()[-1])
    return package


def _find_pip() -> list[str]:
    """The command for pip. Where uv or conda left it out, Python's own copy runs from its wheel."""
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    bundled = Path(sysconfig.get_path("stdlib"), "ensurepip", "_bundled")
    for folder in (bundled, Path(sysconfig.get_config_var("WHEEL_PKG_DIR") or bundled)):
        for wheel in folder.glob("pip-*.whl"):
            return [sys.executable, str(wheel / "pip")]
    if uv := shutil.which("uv"):
        return [uv, "tool", "run", "pip"]
    return [_find_program("pip3")]


def _find_program(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise OSError(f"{name} is not installed")


def _save(source: IO[bytes], path: Path) -> None:
    with open(path, "wb") as file:
        shutil.copyfileobj(source, file)


def _install(download: Path, member: Member, folder: Path) -> None:
    """Put one file in place. It gets its final name only after its checksum is verified."""
    part, path = download, folder / member.name
    if not _is_intact(download, member):
        part = download.with_name("part")
        if not (_extract(download, member.archive_path, part) and _is_intact(part, member)):
            raise ValueError(
                f"{member.archive_path} is not in the download, or has the wrong checksum"
            )
    path.parent.mkdir(parents=True, exist_ok=True)
    part.replace(path)


def _extract(archive: Path, name: str, target: Path) -> bool:
    """Copy the file whose path ends in `name` out of a zip or tar archive, if there is one."""
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            for path in zipped.namelist():
                if f"/{path}".endswith(f"/{name}"):
                    with zipped.open(path) as source:
                        _save(source, target)
                    return True
    if tarfile.is_tarfile(archive):
        with tarfile.open(archive) as tar:
            for entry in tar:
                if f"/{entry.name}".endswith(f"/{name}") and (content := tar.extractfile(entry)):
                    _save(content, target)
                    return True
    return False


def _manual_instructions(bundle: Bundle, folder: Path, cause: str) -> str:
    ways = " or ".join(map(_manual_step, (bundle.origin, *bundle.mirrors)))
    copies = "".join(f"\n  {m.archive_path} -> {folder / m.name}" for m in bundle.members)
    return (
        f"Could not fetch {bundle.title} ({cause}).\nOn a machine with a network, {ways}\n"
        f"then unpack the file if it is an archive (a wheel is a zip), and copy:{copies}\n"
        "Set MOCAP_CACHE to keep the files in another folder."
    )


def _manual_step(origin: str) -> str:
    if "://" in origin:
        return f"download the files from {origin}" if origin.endswith("/") else f"download {origin}"
    if origin.startswith(_NPM):
        return f"run\n  npm pack {origin.removeprefix(_NPM)}"
    return f"run\n  pip download {origin} --no-deps --only-binary :all: {' '.join(_WHEEL_TAGS)}"
