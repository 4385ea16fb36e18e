from types import SimpleNamespace

import numpy as np
import pytest

from mocap.body.person import shared_generic_tree
from mocap.research.evaluation.rendered import score, tables
from mocap.research.rendering.takes import GAITS, WALKS, Truth
from mocap.skeleton import BODY_JOINTS

COORDINATES, FRAMES = shared_generic_tree().coordinates, 10


def truth_of(people, degrees=0.0):
    positions = np.zeros((people, FRAMES, len(BODY_JOINTS), 3))
    positions[..., 0] = np.arange(people)[:, None, None]
    return Truth(
        positions, np.full((people, FRAMES, len(COORDINATES)), degrees, float), np.ones(people)
    )


def body_of(*positions, degrees=0.0, radius=0.03):
    tracks = [
        SimpleNamespace(
            frames=np.arange(len(own)),
            positions=own,
            coordinates=np.full((len(own), len(COORDINATES)), degrees, float),
            uncertainty=np.full(own.shape[:2], radius),
        )
        for own in positions
    ]
    people = dict(enumerate(tracks))
    return SimpleNamespace(joint_names=BODY_JOINTS, coordinate_names=COORDINATES, people=people)


def test_people_who_change_places_count_as_switches():
    truth = truth_of(2)
    found = truth.positions.copy()
    assert score(body_of(*found), truth).switches == 0
    found[:, 6:] = found[::-1, 6:]
    result = score(body_of(*found), truth)
    assert result.switches == 2 and result.distances.max() == 0


def test_the_tables_state_known_errors_with_no_offset_removed():
    usual, scores = truth_of(1), {}
    shifted = usual.positions[0] + [0, 0.02, 0]
    for walk in WALKS:
        scores[f"lab/{walk}"] = score(body_of(shifted, degrees=357), usual)
        for gait in GAITS:
            scores[f"{gait}/{walk}"] = score(body_of(shifted, degrees=13), truth_of(1, 20))
    scores["everyday/a"] = scores["sport/a"] = score(body_of(shifted, radius=0.01), usual)
    scores["contact/a"] = score(body_of(shifted), truth_of(2))
    angles, positions, gaits = (table.row("ours").values for table in tables({"ours": scores}))
    assert angles["mean_deg"] == pytest.approx(3) and gaits["limp"] == pytest.approx(80)
    assert positions["mpjpe_mm"] == pytest.approx(20)
    assert positions["found"] == pytest.approx(100 * 6 / 7)
    assert positions["in_radius"] == pytest.approx(100 * 4 / 6)
