"""Which rig is kept, with the searches replaced by given outcomes."""

from types import SimpleNamespace

import pytest

from calib import CalibrationError
from calib.bundle import IntrinsicsPrior
from calib.camera import ideal_camera
from calib.people import restarts


def rig(focal, support, valid=True):
    return SimpleNamespace(cameras={0: SimpleNamespace(focal=focal)}, support=support, valid=valid)


LONG, REFUSED, NORMAL = rig(2500, 80), rig(500, 90, valid=False), rig(550, 85)


@pytest.mark.parametrize(
    ("first", "rounds", "kept"),
    [
        pytest.param(NORMAL, [], NORMAL, id="a sound rig needs no restart"),
        pytest.param(LONG, [[rig(500, 70)]], LONG, id="a long lens that explains most is true"),
        pytest.param(REFUSED, [[NORMAL]], NORMAL, id="a valid rig goes before a refused one"),
        pytest.param(REFUSED, [[rig(2500, 80, False)]], REFUSED, id="none valid: one round"),
        pytest.param(LONG, [[REFUSED], [NORMAL]], NORMAL, id="a local minimum is left"),
        pytest.param(LONG, [[REFUSED], [], []], REFUSED, id="and is never returned"),
    ],
)
def test_the_choice_among_rigs(monkeypatch, first, rounds, kept):
    seeds = []

    def search(keypoints, priors, mirror, seed):
        seeds.append(seed)
        return [(keypoints, found) for found in rounds[seed]]

    def validate(keypoints, result, names):
        if not result.valid:
            raise CalibrationError("refused")

    monkeypatch.setattr(restarts, "_search_again", search)
    monkeypatch.setattr(restarts, "validate", validate)
    monkeypatch.setattr(restarts, "count_support", lambda keypoints, result: result.support)
    priors = [IntrinsicsPrior(ideal_camera("cam1", (512, 512), 460), focal=0.3)]
    assert restarts.restart_if_doubtful(None, first, priors, None)[1] is kept
    assert seeds == list(range(len(rounds)))
