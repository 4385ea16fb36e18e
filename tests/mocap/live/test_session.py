import socket
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from pythonosc.osc_bundle import OscBundle
from scipy.spatial.transform import Rotation

import calib
import mocap
from mocap.geometry.vectors import length, unit
from mocap.io.motion.character import HUMANOID
from mocap.io.video.reading import Frame, read_frames
from mocap.io.vmc import VmcSender, encode_frame
from mocap.live import pipeline
from mocap.live.clock import Clock
from mocap.live.detection import LiveDetector, Sighting
from mocap.live.sources import CameraSource, Kind
from mocap.pipeline.inputs import locate
from mocap.pipeline.live_settings import LiveSettings
from mocap.research.simulation.scene import simulate
from mocap.skeleton import BODY_JOINTS

SHRINK = 20  # the videos are this many times smaller than the scene's images


def show(monkeypatch, scene, scale=1):
    """Replace the networks by the scene's own keypoints."""
    views = {view.name: view for view in scene.detections.views}

    class Detector:
        joint_names, is_heavy = BODY_JOINTS, False

        def __init__(self, *settings):
            pass

        def __call__(self, frames):
            found = {}
            for name, frame in frames.items():
                rows = slice(*views[name].starts[frame.number : frame.number + 2])
                keypoints = views[name].keypoints[rows] * np.float32([scale, scale, 1])
                found[name] = Sighting(frame.time, keypoints)
            return found

    monkeypatch.setattr(pipeline, "LiveDetector", Detector)


@pytest.fixture
def cameras(monkeypatch, small_scene, write_video, tmp_path):
    """A folder of videos with their calibration. They play a frame for each step, at any load."""
    show(monkeypatch, small_scene, 1 / SHRINK)
    small = [
        replace(camera, matrix=camera.matrix / [[SHRINK], [SHRINK], [1]], size=(64, 48))
        for camera in small_scene.rig.cameras
    ]
    for camera in small:
        write_video(tmp_path / "videos" / f"{camera.name}.avi", 24, 30, "mjpeg")
    calib.write_rig(replace(small_scene.rig, cameras=tuple(small)), tmp_path / "videos/rig.toml")
    now, step = [1e-3], pipeline.LivePipeline.step

    def step_and_tick(*arguments):
        poses = step(*arguments)
        now[0] += 1 / 30
        return poses

    monkeypatch.setattr(Clock, "now", lambda _: now[0])
    monkeypatch.setattr(pipeline.LivePipeline, "step", step_and_tick)
    return tmp_path / "videos"


@pytest.fixture
def receivers():
    """Two sockets on loopback."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        yield {"{}:{}".format(*each.getsockname()): each for each in sockets}


def received_joints(receiver):
    """The next frame's time, and where a Unity humanoid's bones then are."""
    bones, time = {"": (np.zeros(3), Rotation.identity())}, None
    while "RightToes" not in bones or "RightHand" not in bones or "Head" not in bones:
        for message in OscBundle(receiver.recv(2000)):
            if message.address == "/VMC/Ext/T":
                (time,) = message.params
            elif message.address == "/VMC/Ext/Bone/Pos":
                name, *values = message.params
                origin, turn = bones[HUMANOID[name]]
                bones[name] = origin + turn.apply(values[:3]), turn * Rotation.from_quat(values[3:])
    return time, bones


def test_each_person_reaches_their_receiver_left_handed(cameras, receivers, small_scene, tmp_path):
    count = 0
    for poses in mocap.live_poses(cameras, tmp_path / "take", vmc=list(receivers), notify=print):
        for name, person in poses.people.items():
            time, bones = received_joints(list(receivers.values())[int(name)])
            at = dict(zip(poses.joint_names, person.positions, strict=True))
            assert time == pytest.approx(poses.time)
            for side, bone in (("left", "LeftHand"), ("right", "RightHand")):
                reach = length(bones[bone][0] - bones["LeftFoot"][0])
                assert reach == pytest.approx(
                    length(at[f"{side}_wrist"] - at["left_ankle"]), abs=0.04
                )
                assert bones[bone][0][1] == pytest.approx(at[f"{side}_wrist"][2], abs=0.1)
            # In Unity, a person who faces +Z has their right side at +X.
            right = unit(bones["RightUpperLeg"][0] - bones["LeftUpperLeg"][0])
            toes = sum(bones[f"{s}Toes"][0] - bones[f"{s}Foot"][0] for s in ("Left", "Right"))
            assert np.cross(right, [0, 1, 0]) @ unit(toes) > 0.3
            assert bones["Hips"][1].apply([1, 0, 0]) @ right > 0.99
        count += len(poses.people) == 2
    assert count >= 12
    assert list(locate(tmp_path / "take").sources()) == list(small_scene.rig.names)
    assert calib.read_rig(calib.find_calibration(tmp_path / "take/videos")).metric


def test_the_command_sends_nothing_unless_asked(cameras, command, monkeypatch):
    sent = []
    monkeypatch.setattr(VmcSender, "send", lambda *arguments: sent.append(arguments))
    printed = command("live", cameras, "--port", 0, "--no-browser")
    assert int(printed.out.split("Captured ")[1].split()[0]) >= 12
    assert "rig.toml" in printed.err
    assert sent == []


def test_further_people_take_the_next_ports_and_a_lost_network_is_no_end(cameras, monkeypatch):
    ports, notes = set(), []

    def fail(sender, datagrams, port):
        ports.add(port)
        raise OSError(101, "Network is unreachable")

    monkeypatch.setattr(VmcSender, "send", fail)
    list(mocap.live_poses(cameras, vmc="127.0.0.1:5000", seconds=0.5, notify=notes.append))
    assert ports == {5000, 5001}
    assert sum("unreachable" in note for note in notes) == 1


def test_closing_the_iterator_finishes_the_recording(cameras, tmp_path):
    with closing(mocap.live_poses(cameras, tmp_path / "take", notify=print)) as poses:
        next(poses)
    for video in locate(tmp_path / "take").sources().values():
        assert b"DURATION" in video.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.mp4"], "Give your height"),
        (["a.mp4", "b.mp4"], "--height 1.75"),
        (["a.mp4", "b.mp4", "--height", 175], "--height"),
        (["a.mp4", "b.mp4", "--height", 1.7, "--vmc", "39539"], "--vmc 127.0.0.1:39539"),
        (["a.mp4", "b.mp4", "--height", 1.7, "--vmc", "127.0.0.1:70000"], "--vmc"),
    ],
)
def test_bad_input_is_refused_before_any_camera_opens(command, touch, arguments, message):
    touch("a.mp4", "b.mp4")
    assert message in command("live", *arguments, "--no-preview", status=1).err


def test_a_frame_with_fingers_is_split_into_datagrams_that_fit():
    bones = list(HUMANOID)
    datagrams = encode_frame(0, bones, np.ones((len(bones), 3)), np.ones((len(bones), 4)))
    assert max(map(len, datagrams)) <= 1400
    messages = [message for datagram in datagrams for message in OscBundle(datagram)]
    assert [message.params[0] for message in messages[3:]] == bones


def test_it_guides_a_calibration_saves_it_and_goes_on(monkeypatch, tmp_path):
    scene, instructions = simulate(people=1, cameras=3, seconds=6, seed=0), []
    show(monkeypatch, scene)
    sources = [CameraSource(name, Kind.DEVICE, name, name) for name in scene.rig.names]
    live = pipeline.LivePipeline(sources, LiveSettings(height=1.7, sync="none"), tmp_path, print)
    image = np.broadcast_to(np.uint8(0), (*scene.rig.cameras[0].size[::-1], 3))
    for row in range(180):
        poses = live.step(dict.fromkeys(scene.rig.names, Frame(row, row / 30, image.view)))
        instructions.append(live.instruction)
        if poses and poses.people:
            break
    assert instructions[0].startswith("Stand where")
    assert instructions[20].startswith("Walk around")
    assert instructions[-1] == ""
    saved = calib.read_rig(tmp_path / "calibration.toml")
    for found, true in zip(saved.cameras, scene.rig.cameras, strict=True):
        span, true_span = (
            length(camera.centre - rig.cameras[0].centre)
            for camera, rig in ((found, saved), (true, scene.rig))
        )
        assert span == pytest.approx(true_span, rel=0.15)


def test_the_detector_follows_a_person_between_searches(data):
    detector = LiveDetector(None, heavy=False, hands=False)
    with closing(read_frames(data / "zju/videos/1.mp4")) as frames:
        found = [detector({"1": next(frames)})["1"].keypoints for _ in range(16)]
    assert [people.shape for people in found] == [(1, len(detector.joint_names), 3)] * 16
    assert 0 < np.nanmedian(length(np.diff(found, axis=0)[..., :2])) < 10
