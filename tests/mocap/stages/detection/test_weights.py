"""BlazePose's pinned weights, and when the tests that need them may skip."""

import numpy as np
import pytest

from mocap.io import downloads
from mocap.io.downloads import Bundle, Member
from mocap.stages.detection.blazepose.networks import BlazePoseNetworks
from mocap.stages.detection.blazepose.search import find_people, make_tiles


def test_the_pinned_weights_load_and_find_nobody_in_a_blank_image(blazepose_weights):
    """Needs no real data, unlike the other BlazePose tests."""
    image = np.zeros((256, 256, 3), np.uint8)
    assert find_people(BlazePoseNetworks(), image, make_tiles(image, 0, 0), []) == []


@pytest.mark.parametrize(
    ("downloadable", "cached", "outcome", "reason"),
    [
        (True, False, pytest.fail, "wrong checksum"),
        (False, True, pytest.fail, "wrong checksum"),
        (False, False, pytest.skip, "Could not fetch"),
    ],
)
def test_a_wrong_checksum_fails_and_only_unobtainable_weights_skip(
    fetch_or_skip, tmp_path, monkeypatch, downloadable, cached, outcome, reason
):
    monkeypatch.setenv("MOCAP_CACHE", str(tmp_path))

    def download(origin, folder):
        if not downloadable:
            raise OSError("no network")
        (folder / "a.bin").write_bytes(b"weights")
        return folder / "a.bin"

    monkeypatch.setattr(downloads, "_download", download)
    if cached:
        (tmp_path / "toy").mkdir()
        (tmp_path / "toy" / "a.bin").write_bytes(b"weights")
    bundle = Bundle("the toy", "toy", "toy==1.0", (Member("a.bin", "a.bin", "0" * 64),))
    # Both are caught: a skip that escaped would skip this test instead of failing it.
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match=reason) as raised:
        fetch_or_skip(bundle)
    assert raised.type is outcome.Exception
