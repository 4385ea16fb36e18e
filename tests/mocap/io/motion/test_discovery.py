from dataclasses import replace

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.io.importing import import_path
from mocap.io.motion.trc import write_trc


@pytest.fixture
def folder_of(walker, tmp_path):
    """Writes a TRC file for each name, from its number of frames and its shift in metres."""

    def write(**files):
        for name, (count, shift) in files.items():
            motion = walker(count)
            track = replace(motion.people["0"], positions=motion.people["0"].positions + shift)
            with (tmp_path / f"{name}.trc").open("w") as file:
                write_trc(motion, track, file, name)
        return tmp_path

    return write


@pytest.mark.parametrize(
    "files",
    [
        {"ann": (9, 0), "bob": (9, 1)},
        {"person_0": (9, 0), "person_1": (7, 1)},
        {"a_P1_0-9": (9, 0), "a_P1_0-9_filt_butterworth": (9, 0), "a_P2_2-9": (7, 1)},
    ],
)
def test_the_people_of_one_take_are_read_together(folder_of, files):
    first, second = import_path(folder_of(**files)).people.values()
    np.testing.assert_allclose(np.abs(second.positions[0] - first.positions[0]), 1, atol=1e-5)


def test_of_a_files_versions_the_unprocessed_one_is_read(folder_of):
    files = {"walk": (9, 0), "walk_filt_butterworth": (9, 0), "walk_filt_butterworth_LSTM": (9, 0)}
    motion = import_path(folder_of(**files))
    assert (len(motion.people), motion.notes[0]) == (1, "The people are read from walk.trc.")


@pytest.mark.parametrize(
    ("files", "finding"),
    [
        ({"jump": (9, 0), "walk": (7, 1)}, "separate trials"),
        ({"walk1": (9, 0), "walk2": (9, 1)}, "separate trials"),
        ({"final": (9, 0), "old": (9, 0.01)}, "one person twice"),
    ],
)
def test_trials_and_versions_are_not_people(folder_of, files, finding):
    with pytest.raises(MocapError, match=f"{finding}. Give one file"):
        import_path(folder_of(**files))
