import numpy as np

from mmdm.body import REST_POSE
from mmdm.evidence import MASKED, MEASURED, UNOBSERVED
from mocap.stages.completion.windowing import TrackReader


def test_downsampling_keeps_the_velocity_of_frames_that_fall_into_one_bin(motion_of):
    truth = REST_POSE + np.arange(90)[:, None, None] / 100 * [0, 0, 2.0]
    positions = truth.copy()
    positions[3:60] = np.nan
    motion = motion_of(positions, fps=100)
    reader = TrackReader(motion, motion.people["0"], rays=False)
    evidence = reader.evidence(reader.window(slice(0, 90), 0, 30))
    assert evidence.kind[:, 0].tolist() == [MEASURED, MASKED] + [UNOBSERVED] * 18 + [MEASURED] * 10
    np.testing.assert_allclose(evidence.point[1] * reader.size, truth[4], atol=0.002)
    assert (evidence.precision[1, :, 0, 0] < evidence.precision[0, :, 0, 0] / 10).all()
