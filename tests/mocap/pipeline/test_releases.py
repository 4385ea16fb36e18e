"""Output folders as earlier releases wrote them, each of one simulated person in three cameras."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import mocap

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.zip"))


@pytest.mark.parametrize("archive", RELEASES, ids=lambda path: path.stem)
def test_a_released_folder_opens_gets_a_body_and_stays_as_it_was(archive, command, tmp_path):
    out = tmp_path / "mocap-out"
    shutil.unpack_archive(archive, out)
    history = json.loads((out / "options.json").read_text())
    history["input"]["path"] = str(tmp_path / "gone")
    (out / "options.json").write_text(json.dumps(history))
    stored = {path: path.read_bytes() for path in out.glob("*.h5")}
    assert len(stored) == 6
    for path in stored:
        assert mocap.load(path).fps == 30
    for arguments in (["fit"], ["export", "--format", "all"], ["gait"], ["report"], ["info"]):
        command(*arguments)
    body, refined = (mocap.load(out / f"{stage}.h5") for stage in ("body", "refined"))
    errors = body.people["0"].positions - refined.people["0"].positions
    assert np.linalg.norm(errors, axis=-1).mean() < 0.01
    assert np.isfinite(body.coordinates("0")["knee_angle_r"]).all()
    assert (out / "export" / "refined" / "people.glb").is_file()
    assert [path.name for path in stored if path.read_bytes() != stored[path]] == []
