import numpy as np
import pytest

from mocap.live.clock import Clock, ClockOffset


def capture_times(stamps, arrivals):
    offset, times = ClockOffset(), []
    for stamp, arrival in zip(stamps, arrivals, strict=True):
        offset.update(stamp, arrival)
        times.append(stamp + offset.seconds)
    return np.array(times)


@pytest.mark.parametrize("drift", [-2e-4, 0, 2e-4])
def test_capture_times_hold_through_jitter_drift_and_a_stall(drift):
    truth = np.arange(30 * 600) / 30
    arrivals = truth + np.random.default_rng(0).exponential(0.015, len(truth))
    arrivals[9000] += 1.5
    times = capture_times(1000 + truth * (1 + drift), np.maximum.accumulate(arrivals))
    assert np.abs(times - truth)[30:].max() < 0.004


@pytest.mark.parametrize("jump", [-100, -0.5, 0.5, 100])
def test_a_jump_of_the_cameras_clock_leaves_no_trace(jump):
    truth = np.arange(60) / 30
    assert capture_times(truth + jump * (truth > 1), truth) == pytest.approx(truth)


def test_a_held_clock_stands_still_and_goes_on_from_there(monkeypatch):
    now = [10.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    clock = Clock()
    now[0] = 11
    with clock.held():
        now[0] = 15
        assert clock.now() == 1
    now[0] = 17
    assert clock.now() == 3
