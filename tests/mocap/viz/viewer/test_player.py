import socket
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.analysis.verdict.metrics import measure_take
from mocap.body.stage import as_body
from mocap.data import Detections, Source, View
from mocap.skeleton import bones
from mocap.viz import palette
from mocap.viz.viewer.panel import strip
from mocap.viz.viewer.player import Player
from mocap.viz.viewer.scene import srgb_to_linear
from mocap.viz.viewer.take import Take
from mocap.world.estimate import world_of


@pytest.fixture
def play():
    players = []

    def start(motion, port=0, frame=None, **parts):
        players.append(Player(Take("take", motion, **parts), port, frame))
        return players[-1]

    yield start
    for player in players:
        player.close()


def test_scrubbing_shows_that_frames_joints_upright(play, walker):
    motion = walker(count=600, first=300, up=(0, -1, 0))
    track = motion.people["0"]
    track.source[500, 7] = Source.GENERATED
    player = play(motion)
    player.seek(800)
    player.step(1.0)
    joints, cylinders = player.people.joints.handle, player.people.bones.handle
    expected = world_of(motion).floor.from_world(track.positions[500])
    np.testing.assert_allclose(joints.batched_positions, expected, atol=1e-5)
    assert expected[0, 2] == pytest.approx(1.627, abs=0.01)
    amber = (joints.batched_colors == srgb_to_linear(np.array(palette.GENERATED))).all(axis=1)
    assert np.flatnonzero(amber).tolist() == [7]
    half = Rotation.from_quat(cylinders.batched_wxyzs, scalar_first=True).apply([0, 0, 0.5])
    half *= cylinders.batched_scales[:, 2:]
    ends = np.stack(
        [cylinders.batched_positions - half, cylinders.batched_positions + half], axis=1
    )
    true = expected[bones(motion.joint_names)]
    errors = [np.abs(ends - order).max(axis=(1, 2)) for order in (true, true[:, ::-1])]
    assert np.minimum(*errors).max() < 1e-4


def test_playing_keeps_time_skips_gaps_and_loops(play, walker):
    motion = walker(count=60)
    motion.people["0"].frames[30:] += 1000
    player = play(motion)
    player.toggle()
    frames = []
    for _ in range(4):
        player.step(0.5)
        frames.append(player.frame)
    assert frames == [15, 1030, 1045, 0]
    player.seek(500)
    player.step(0.5)
    assert (player.playing, player.frame) == (False, 500)
    assert not player.people.joints.handle.visible


def test_before_after_and_uncertainty(play, walker):
    motion = walker()
    track = motion.people["0"]
    track.source[:, 3] = Source.GENERATED
    measured = track.positions + np.float32([0, 0, 0.1])
    measured[:, 3] = np.nan
    radius = np.full(track.source.shape, 0.03, np.float32)
    radius[:, 5] = 0.2  # measured, but in doubt
    motion.people["0"] = replace(track, measured=measured, uncertainty=radius)
    player = play(motion)
    np.testing.assert_allclose(player.people.halos.handle.batched_scales, [[0.03] * 3, [0.2] * 3])
    # Amber means generated, and nothing else.
    blue = srgb_to_linear(np.array(palette.person_colour(0)))
    assert (player.people.halos.handle.batched_colors == blue).all()
    shown = {}
    for choice in ("After", "Before", "Both"):
        player.show.value = choice
        player.step(0)
        shown[choice] = player.people.joints.handle.batched_positions.copy()
    assert [len(points) for points in shown.values()] == [19, 18, 37]
    assert shown["Before"][0] - shown["After"][0] == pytest.approx([0, 0, 0.1], abs=1e-5)


def test_an_empty_take_opens_and_says_so(play, walker):
    player = play(replace(walker(), people={}))
    assert "Nobody is in this frame" in player.status.content


def test_a_persons_name_stays_text(play, walker):
    motion = walker()
    player = play(replace(motion, people={"<img src=x>": motion.people["0"]}))
    assert "Person &lt;img src=x&gt;" in player.status.content
    assert "<img src=x>" not in player.timeline.content + player.findings.content


def test_the_body_stands_where_the_joints_are(play, walker):
    motion = walker(count=80, people=2, up=(0, -1, 0))
    motion.people["1"].positions[:] *= 0.9
    body = as_body(motion)
    player = play(motion, frame=5, body=body)
    assert list(player.bodies.shown) == ["0"]
    player.seek(70)
    player.step(0)
    _, mesh = player.bodies.shown["1"]
    for shown in (False, True):  # a mesh that was hidden is used again
        player.show_body.value = shown
        player.step(0)
        assert mesh.visible == shown
    bones = mesh.skin_indices[np.arange(len(mesh.vertices)), mesh.skin_weights.argmax(axis=1)]
    turns = Rotation.from_quat([bone.wxyz for bone in mesh.bones], scalar_first=True)[bones]
    skin = turns.apply(mesh.vertices) + np.array([bone.position for bone in mesh.bones])[bones]
    joints = body.world.floor.from_world(motion.people["1"].positions[60])
    assert np.linalg.norm(skin - joints[:, None], axis=2).min(axis=1).max() < 0.08


def test_the_images_are_in_step_in_any_order(play, with_cameras, encode, tmp_path):
    motion, frames = with_cameras({"a": 1.0, "b": 1.0}, count=40), np.arange(40)
    video = encode(tmp_path / "a.mp4", (np.full((240, 320, 3), 6 * n, np.uint8) for n in frames))
    views = tuple(
        View(name, frames, 0 * frames, np.zeros((0, 19, 3)), frames / 30, (320, 240), str(path))
        for name, path in (("a", video), ("b", tmp_path / "moved.mp4"))
    )
    player = play(
        motion, detections=Detections(joint_names=motion.joint_names, fps=30, views=views)
    )
    for frame in (30, 31, 4, 39, 38):
        player.seek(frame)
        player.step(0)
        assert np.median(player.image.image[50:400]) == pytest.approx(6 * frame, abs=2.5)


def test_the_timeline_shows_a_single_frame_of_a_long_take(walker):
    motion = walker(count=3000)
    motion.people["0"].source[1000, 7] = Source.GENERATED
    (person,) = measure_take(motion).people
    person.errors[:], person.errors[2000, 0] = 0, 0.2
    image = strip(person, range(3000))[..., :3]
    for colour, column in ((palette.GENERATED, 100), (palette.DOUBTFUL, 200)):
        assert np.flatnonzero((image == colour).all(axis=2).any(axis=0)).tolist() == [column]


def test_it_listens_on_loopback_alone_and_avoids_a_busy_port(play, walker):
    psutil = pytest.importorskip("psutil")

    def listening():
        return {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}

    with closing(socket.create_server(("127.0.0.1", 0))) as busy:
        before = listening()
        player = play(walker(), busy.getsockname()[1])
        assert [f"http://{ip}:{port}" for ip, port in listening() - before] == [player.url]
        assert player.url.startswith("http://127.0.0.1:")


def test_no_tunnel_is_opened_on_request(play, walker, monkeypatch):
    monkeypatch.setattr("viser._viser.ViserTunnel", lambda *_: pytest.fail("a tunnel was made"))
    assert play(walker()).server.request_share_url() is None
