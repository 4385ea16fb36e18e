import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real data; the test is skipped where it is absent."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MOCAP_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}: set MOCAP_DATA")
    return folder
