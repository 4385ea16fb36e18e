import socket
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.data import Source
from mocap.skeleton import bones
from mocap.viz import palette
from mocap.viz.viewer.player import Player
from mocap.viz.viewer.scene import srgb_to_linear
from mocap.world.floor import find_floor


@pytest.fixture
def play():
    players = []

    def start(motion, port=0):
        players.append(Player(motion, "take", port))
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
    expected = find_floor(motion).from_world(track.positions[500])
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
        frames.append(player.frame.value)
    assert frames == [15, 1030, 1045, 0]
    player.seek(500)
    player.step(0.5)
    assert (player.playing, player.frame.value) == (False, 500)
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
    shown = {}
    for choice in ("After", "Before", "Both"):
        player.show.value = choice
        player.step(0)
        shown[choice] = player.people.joints.handle.batched_positions.copy()
    assert [len(points) for points in shown.values()] == [19, 18, 37]
    assert shown["Before"][0] - shown["After"][0] == pytest.approx([0, 0, 0.1], abs=1e-5)


def test_an_empty_take_opens_and_says_so(play, walker):
    player = play(replace(walker(), people={}))
    assert player.frame.disabled
    assert "Nobody is in this frame" in player.status.content


def test_a_persons_name_stays_text(play, walker):
    motion = walker()
    player = play(replace(motion, people={"<img src=x>": motion.people["0"]}))
    assert "Person &lt;img src=x&gt;" in player.status.content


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
