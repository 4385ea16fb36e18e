import pytest

from calib.camera import Rig, ideal_camera
from calib.errors import CalibrationError
from calib.formats import read_rig, write_rig
from calib.text import UNDECODED, assume_code_page, open_text, read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_is_decoded_in_any_encoding_and_line_end(tmp_path, encoding, end):
    text, path = "name = Küche €\nx = 1\n", tmp_path / "a.txt"
    path.write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(path) == text
    with open_text(path) as stream:
        assert stream.read() == text


def test_a_partial_read_counts_characters(tmp_path):
    (tmp_path / "a").write_text("üüü", encoding="utf-8")
    assert read_text(tmp_path / "a", head=2) == "üü"


@pytest.mark.parametrize(
    ("word", "page"), [("Küche €", "cp1252"), ("камера", "cp1251"), ("左膝", "gbk")]
)
def test_a_code_page_is_read_when_it_is_named_and_is_never_guessed(tmp_path, word, page):
    (path := tmp_path / "a").write_bytes(f"name = {word}\n".encode(page))
    assert UNDECODED in read_text(path)
    with assume_code_page(page) as assumed:
        assert (read_text(path), assumed.used) == (f"name = {word}\n", True)
        path.write_text(word, encoding="utf-8")
        assert read_text(path) == word


def test_a_camera_name_in_a_code_page_is_refused_and_a_comment_is_not(tmp_path):
    (path,) = write_rig(Rig((ideal_camera("камера", (64, 48), 50),)), tmp_path / "a.toml")
    text = path.read_text("utf-8")
    path.write_bytes(text.encode("cp1251"))
    with pytest.raises(CalibrationError, match="save the file as UTF-8"):
        read_rig(path)
    path.write_bytes(("# камера\n" + text.replace("камера", "left")).encode("cp1251"))
    assert read_rig(path).names == ("left",)


def test_binary_large_and_missing_files_are_refused(tmp_path):
    (tmp_path / "a").write_bytes(bytes(range(256)))
    (tmp_path / "c").write_text("ten bytes.")
    for path, limit, message in [
        ("a", 999, "not text"),
        ("c", 9, "limit"),
        ("b", 9, "Cannot read"),
    ]:
        with pytest.raises(CalibrationError, match=message):
            read_text(tmp_path / path, limit=limit)
