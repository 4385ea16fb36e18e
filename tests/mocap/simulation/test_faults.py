import numpy as np

from mocap.simulation.faults import Faults, draw_faults

QUIET = {"misses": 0, "occlusions": 0, "losses": 0, "outliers": 0}


def draw(**faults):
    return draw_faults(np.random.default_rng(0), 1500, 3, 30.0, Faults(**QUIET | faults))


def test_drift_is_slow_and_jitter_is_not():
    def memory(offsets):
        return np.corrcoef(offsets[1:].ravel(), offsets[:-1].ravel())[0, 1]

    assert memory(draw(jitter=0, bias=0)[0]) > 0.9
    assert abs(memory(draw(drift=0, bias=0)[0])) < 0.02


def test_a_blackout_hits_every_camera_and_an_occlusion_one():
    unseen = draw(blackouts=0.5)[1] == 0
    assert unseen.any() and (unseen.all(1) == unseen.any(1)).all()
    unseen = draw(occlusions=0.5)[1] == 0
    assert unseen.all(1).sum() < 0.05 * unseen.any(1).sum()


def test_guesses_are_less_sure_and_further_off():
    offsets, confidence = draw(occlusions=1, guessing=1)
    sizes = np.linalg.norm(offsets, axis=-1)
    assert sizes[confidence < 0.4].mean() > 2 * sizes[confidence > 0.6].mean()
