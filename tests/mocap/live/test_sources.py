import av
import pytest
from av.device import DeviceInfo

from calib.names import pair_names
from mocap.errors import MocapError
from mocap.live import devices
from mocap.live.sources import Kind, parse_sources


def names(*given):
    return [source.name for source in parse_sources(given)]


def test_files_are_named_as_run_names_them(touch, tmp_path):
    touch("take/cam10.mp4", "take/cam2.mp4", "left/video.mp4", "right/video.mp4")
    assert names(tmp_path / "take") == ["cam2", "cam10"]
    assert names(tmp_path / "right/video.mp4", tmp_path / "left/video.mp4") == ["left", "right"]
    assert names(f"front={tmp_path / 'take/cam2.mp4'}") == ["front"]


def test_a_stream_is_named_by_its_path_or_else_its_host():
    assert names("rtsp://a.example/cam0", "RTSP://a.example/cam1") == ["cam0", "cam1"]
    assert names("http://a.example:81/video") == ["a-example-81-video"]
    assert names("rtsp://a.example/cam1", "rtsp://b.example/cam1") == [
        "a-example-cam1",
        "b-example-cam1",
    ]
    numbered = names("rtsp://a.example:8554/1", "rtsp://a.example:8554/13")
    assert list(pair_names(numbered, ["1", "5", "13"]).values()) == ["1", "13"]


def test_two_sources_of_one_name_are_refused():
    with pytest.raises(MocapError, match="both camera"):
        names("rtsp://a.example/live?channel=1", "rtsp://a.example/live?channel=2")


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://admin:s3cret@a.example/live",
        "left=rtsp://admin:s3cret@a.example/live",
        "rtsp://admin:s3cret@x@a.example/live",
        "rtsp://admin:s3cret/x@a.example/live",
        "rtsp://admin:s3cret#@a.example/live",
        "rtsp://admin:s3cret",
        "rtsp:/admin:s3cret@a.example/live",
        "rstp://admin:s3cret@a.example/live",
        "admin:s3cret@a.example/live",
        "rtsps://a.example:7441/Xk3s3cretQ9mLp2a",
        "a.example/video?pwd=s3cret",
        "http://a.example/video.cgi?user=admin&pwd=s3cret",
        "rtsp://a.example/user=admin_password=s3cret_channel=1.sdp",
    ],
)
def test_a_password_is_never_shown(url):
    try:
        (source,) = parse_sources([url])
        shown = f"{source} {source!r}"
        assert "s3cret" in source.address
    except MocapError as error:
        shown = str(error)
    assert "s3cret" not in shown


@pytest.fixture
def plug_in(monkeypatch, tmp_path):
    """Lays out /dev as udev does, for cameras given as (model, serial number, port)."""

    def plug(*cameras):
        for old in tmp_path.glob("by-*/*"):
            old.unlink()
        listed = []
        for number, (model, serial, port) in enumerate(cameras):
            (node := tmp_path / f"video{number}").touch()
            for link in (tmp_path / "by-id" / f"{model}_{serial}", tmp_path / "by-path" / port):
                link.parent.mkdir(exist_ok=True)
                link.unlink(missing_ok=True)
                link.symlink_to(node)
            listed.append(DeviceInfo(str(node), model, False, []))
        monkeypatch.setattr(av, "enumerate_input_devices", lambda _: listed)
        return {d.name: devices.Path(d.address).name for d in devices.list_devices()}

    monkeypatch.setattr(devices, "DRIVER", "v4l2")
    monkeypatch.setattr(devices, "_LINKS", tmp_path)
    return plug


def test_a_camera_keeps_its_name_in_another_port_and_order(plug_in):
    before = plug_in(("C920", "A", "usb1"), ("C920", "B", "usb2"))
    assert sorted(before.values()) == ["C920_A", "C920_B"]
    assert plug_in(("C920", "B", "usb3"), ("C920", "A", "usb2")) == before


def test_twins_without_serial_numbers_are_known_by_their_ports(plug_in):
    before = plug_in(("Cam", "", "usb1"), ("Cam", "", "usb2"))
    assert sorted(before.values()) == ["usb1", "usb2"]
    assert plug_in(("Cam", "", "usb2"), ("Cam", "", "usb1")) == before


def test_a_device_is_given_by_number_name_or_model(plug_in):
    brio, *_ = plug_in(("Brio", "A", "usb1"), ("C920", "B", "usb2"), ("C920", "C", "usb3"))
    for text in ("0", brio, "BRIO"):
        (source,) = parse_sources([text])
        assert (source.name, source.kind) == (brio, Kind.DEVICE)
    with pytest.raises(MocapError, match="could be c920"):
        names("C920")
    with pytest.raises(MocapError, match="neither a file nor a camera"):
        names("3")
