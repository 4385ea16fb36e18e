import pytest

from calib.errors import CalibrationError
from calib.names import natural_key, pair_names
from calib.text import open_text, read_text
from calib.units import describe_up, parse_length, parse_unit, parse_up


def test_natural_order():
    names = ["2", "10", "cam1", "Cam2", "cam02b", "cam10", "left"]
    assert sorted(names[::-1], key=natural_key) == names


@pytest.mark.parametrize(
    "pairs",
    [
        {"Camera3": "3", "Camera10": "10", "Camera0": "0"},
        {"cam01": "cam_01", "cam02_json": "int_cam02_img"},
        {"Cam2": "sesh_2022-09-19_16_1_synced_Cam2", "Cam1": "sesh_2022-09-19_16_1_synced_Cam1"},
        {"hd_00_03": "00_03", "hd_00_00": "00_00"},
        {"walk.2141511.20220711": "2141511", "walk.2141512.20220711": "2141512"},
        {"cam1_trial2": "cam1", "cam2_trial2": "cam2"},
        {"take2_1": "1", "take2_2": "2"},
        {"LEFT": "left", "take 4 right": "Right"},
        {"cam1": "cam1", "cam01": "cam01"},
        {"Ku\u0308che": "K\u00fcche", "gopro2": "cam2"},
    ],
)
def test_pairing_ignores_order_and_spare_cameras(pairs):
    for available in (list(pairs.values()), ["cam77", *reversed(pairs.values())]):
        assert pair_names(pairs, available) == pairs


@pytest.mark.parametrize(
    ("wanted", "available", "said"),
    [
        (["cam1", "cam2"], ["0", "1"], "cam2 is missing"),
        (["left", "right"], ["0", "1"], "left is missing"),
        (["3"], ["cam3", "Camera03"], "3 could be cam3 or Camera03"),
        (["cam3", "Camera3"], ["3"], "as could Camera3"),
        (["left1"], ["right1"], "left1 is missing"),
        (["3"], ["00_03", "01_03", "01_04"], "Cannot pair"),
    ],
)
def test_pairing_never_guesses(wanted, available, said):
    with pytest.raises(CalibrationError, match=said):
        pair_names(wanted, available)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_however_saved(tmp_path, encoding, end):
    text, path = "name = Küche €\nx = 1\n", tmp_path / "a.txt"
    path.write_bytes(text.replace("\n", end).encode(encoding))
    assert read_text(path) == text
    with open_text(path) as stream:
        assert stream.read() == text


def test_a_head_may_end_inside_a_letter(tmp_path):
    (tmp_path / "a").write_text("üüü", encoding="utf-8")
    assert read_text(tmp_path / "a", head=5) == "üü"


def test_what_is_no_text_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(bytes(range(256)))
    for path, limit, said in [("a", 999, "not text"), ("a", 9, "limit"), ("b", 9, "Cannot read")]:
        with pytest.raises(CalibrationError, match=said):
            read_text(tmp_path / path, limit=limit)


def test_units_and_axes():
    assert [parse_unit(u) for u in ("MM", "millimeters", "inch", "0.058")] == [
        1e-3,
        1e-3,
        0.0254,
        0.058,
    ]
    assert parse_length("1,75") == parse_length("175 cm") == pytest.approx(1.75)
    assert [describe_up(parse_up(up)) for up in ("Z", "-y", "0,2,0")] == ["z", "-y", "y"]
    for parse, text in [
        (parse_unit, "yard"),
        (parse_length, "0"),
        (parse_up, "0,0,0"),
        (parse_up, "w"),
    ]:
        with pytest.raises(CalibrationError):
            parse(text)
