import shutil

import pytest

from mocap.io.stagefile.hdf5 import save


@pytest.fixture
def save_take(tmp_path):
    """Saves a motion as the only stage of an output folder."""

    def make(motion):
        return save(motion, tmp_path / "mocap-out" / f"{motion.stage}.h5").parent

    return make


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if path is None:
        pytest.skip("Chromium is not on PATH")
    flags = ["--disable-quic", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
    with sync_api.sync_playwright() as playwright:
        started = playwright.chromium.launch(executable_path=path, args=flags)
        yield started
        started.close()
