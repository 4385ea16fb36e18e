import os

import pytest

from mocap.errors import MocapError
from mocap.io import filesystem
from mocap.io.filesystem import atomic_path, discard, lock_folder, temporary_copy


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_is_open_elsewhere_is_waited_for_and_then_named(
    tmp_path, monkeypatch, refusals
):
    path, attempts, replace = tmp_path / "a.csv", [], os.replace

    def as_on_windows(source, target):
        attempts.append(target)
        if len(attempts) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(filesystem, "_RETRY_SECONDS", (0, 0, 0))
    path.write_text("old")
    try:
        with atomic_path(path) as partial:
            partial.write_text("new")
    except MocapError as error:
        assert "another program has it open" in str(error)
    assert path.read_text() == ("new" if refusals == 2 else "old")
    assert list(tmp_path.iterdir()) == [path]


def test_a_temporary_copy_is_another_file_and_is_removed(tmp_path):
    (tmp_path / "a").write_text("x")
    with temporary_copy(tmp_path / "a") as copy:
        assert copy.read_text() == "x" and not copy.samefile(tmp_path / "a")
    assert not copy.exists()


def write(path, text):
    with atomic_path(path) as partial:
        partial.write_text(text)


def visible(folder):
    files = (file for file in folder.rglob("[!.]*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_text() for file in files}


def test_only_what_the_user_changed_is_backed_up(tmp_path):
    notes, names = [], ("a.h5", "sub/my é.osim", "old.trc", "old.csv")
    with lock_folder(tmp_path, notes.append):
        for name in names:
            write(tmp_path / name, "first")
    for name in names[1:3]:
        write(tmp_path / name, "edited")
    with lock_folder(tmp_path, notes.append), lock_folder(tmp_path / "sub" / ".."):
        for name in names[:2]:
            write(tmp_path / name, "second")
        for name in names[2:]:
            discard(tmp_path / name)
    assert visible(tmp_path) == {
        "a.h5": "second",
        "sub/my é.osim": "second",
        "backups/1/sub/my é.osim": "edited",
        "backups/1/old.trc": "edited",
    }
    assert len(notes) == 1 and "sub/my é.osim, old.trc" in notes[0]


def test_a_backup_is_never_replaced(tmp_path):
    for text in ("one", "two", "ours"):
        (tmp_path / "a").write_text(text)
        with lock_folder(tmp_path):
            write(tmp_path / "a", "ours")
    assert visible(tmp_path) == {"a": "ours", "backups/1/a": "one", "backups/2/a": "two"}
