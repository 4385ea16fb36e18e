import h5py
import numpy as np
import pytest

from mocap.io.stagefile.stored_rows import DamagedFileError, StoredRows, write_rows

ROWS = np.random.default_rng(0).random((1500, 19, 3), np.float32)  # three chunks


@pytest.fixture
def path(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write_rows(file, "rows", ROWS)
        file.create_dataset("plain", data=ROWS)
    return tmp_path / "a.h5"


@pytest.mark.parametrize("name", ["rows", "plain"])
def test_any_slice_reads_as_from_an_array_and_can_be_changed(path, name):
    with h5py.File(path) as file:
        rows = StoredRows(file[name])
        for start, stop in np.random.default_rng(0).integers(-1600, 1600, (200, 2)):
            found = rows[start:stop]
            np.testing.assert_array_equal(found, ROWS[start:stop])
            found[:] = -1


@pytest.mark.parametrize("name", ["rows", "plain"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_stored_rows_are_saved_as_the_same_bytes_as_an_array(path, name, dtype):
    with h5py.File(path) as source:
        for target, rows in (("b", ROWS), ("c", StoredRows(source[name]))):
            with h5py.File(path.with_name(target), "w", rdcc_nbytes=0) as file:
                write_rows(file, "rows", rows, dtype)
    assert path.with_name("b").read_bytes() == path.with_name("c").read_bytes()


def test_a_damaged_chunk_is_not_copied(path):
    with h5py.File(path) as file:
        offset = file["rows"].id.get_chunk_info(1).byte_offset + 100
    content = bytearray(path.read_bytes())
    content[offset] ^= 0xFF
    path.write_bytes(content)
    with (
        h5py.File(path) as source,
        h5py.File(path.with_name("b"), "w") as file,
        pytest.raises(DamagedFileError, match=r"a\.h5"),
    ):
        write_rows(file, "rows", StoredRows(source["rows"]))
