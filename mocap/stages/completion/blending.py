"""Sliding-window inference over a whole track, blended by weighted overlap-add.

Windows are read, estimated and blended as a stream, so memory does not grow with the track.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from calib.arrays import median, subsample
from mmdm import body
from mmdm.classical.smoother import smooth
from mmdm.evidence import MEASURED, UNOBSERVED, Estimate, Evidence
from mmdm.prior.context import Context
from mocap.parallel import parallel_map
from mocap.rows import Rows, blocks
from mocap.stages.completion.classical import ClassicalMethod
from mocap.stages.completion.methods import Method
from mocap.stages.completion.windowing import TrackReader, Window

# These are chosen. Larger values give steadier results, and cost time or memory.
_BATCH = 8  # the most windows in one call of the method
_OVERLAP = 2  # windows that cover each frame
_LENGTH_WINDOWS = 8  # windows in which the person's lengths are measured
_MIN_LENGTH_FRAMES = 5  # a length that is measured in fewer frames stays unconstrained
# Metres. With less noise, the Kalman smoother measures lengths as well as the prior on CMU `val`.
_MAX_KALMAN_NOISE = 0.025

# The smoother of attached points. Chosen: more process noise follows a point more closely, and
# removes less of its noise.
_ATTACHED_PROCESS_NOISE = 100.0  # 1/s^3, times the squared offset: a far point swings further
_ATTACHED_TIME_CONSTANT = 0.1  # seconds
_ATTACHED_DISTANCES = (0.03, 1.0)  # metres: the range of the offsets that scale the process noise
_ATTACHED_MASKED_VARIANCE_FACTOR = 20
# A point is attached to the midpoint of a pair of joints. A single joint is paired with itself.
_ANCHORS = np.concatenate(
    [
        np.arange(len(body.JOINTS)).repeat(2).reshape(-1, 2),
        body.indices("ear", "shoulder", "hip").reshape(-1, 2),
    ]
)

# The channels of the overlap-add sums [rows, J, _CHANNELS].
_POSITION, _VARIANCE, _WEIGHT, _CHANNELS = slice(0, 3), 3, 4, 5


@dataclass(frozen=True)
class BlendedRows:
    """The estimate of some consecutive rows; NaN where no window observed a joint."""

    segment: slice  # the track's segment in which the rows lie
    rows: slice
    positions: np.ndarray  # [T, J, 3] metres, in the source's joints and axes
    deviation: np.ndarray  # [T, J] metres; NaN where the method draws no samples

    @classmethod
    def from_sums(cls, segment: slice, first_row: int, sums: np.ndarray) -> BlendedRows:
        weight = sums[..., _WEIGHT, None]
        mean = sums[..., :_WEIGHT] / np.where(weight > 0, weight, np.nan)
        rows = slice(first_row, first_row + len(sums))
        return cls(segment, rows, mean[..., _POSITION], np.sqrt(mean[..., _VARIANCE]))


def measure_lengths(reader: TrackReader, method: Method) -> np.ndarray:
    """[L] the median lengths of body.LINKS in some denoised windows, at the reference size."""
    candidates = [
        (segment, start)
        for segment in reader.segments()
        for start in reader.window_starts(segment, method.window, method.window)
    ]
    chosen = subsample(np.arange(len(candidates)), _LENGTH_WINDOWS)
    located = [(candidates[i][0], reader.window(*candidates[i], method.window)) for i in chosen]
    windows = [reader.evidence(window) for _, window in located]
    method = method if reader.noise > _MAX_KALMAN_NOISE else ClassicalMethod()
    contexts = [reader.context(*one) for one in located if method.uses_context]
    unconstrained = np.full(len(body.LINKS), np.nan)
    estimates = method(windows, range(len(windows)), reader.rate, unconstrained, contexts)
    measured = np.concatenate([evidence.kind == MEASURED for evidence in windows])
    measured = measured[:, body.LINKS[:, 0]] & measured[:, body.LINKS[:, 1]]
    lengths = body.link_lengths(np.concatenate([estimate.positions for estimate in estimates]))
    return median(np.where(measured, lengths, np.nan), _MIN_LENGTH_FRAMES, axis=0, empty=np.nan)


class AttachedPoints:
    """The source's joints that the model lacks. Each is attached to the nearest anchor."""

    def __init__(self, reader: TrackReader) -> None:
        self.reader, self.joints = reader, reader.mapping.attached
        anchors = reader.mapping.select(reader.sample)[:, _ANCHORS].mean(2)
        distances = np.full((len(self.joints), len(_ANCHORS)), np.inf)
        for row, joint in zip(distances, self.joints, strict=True):
            row[:] = median(np.linalg.norm(anchors - reader.sample[:, [joint]], axis=-1), axis=0)
        self.anchors = _ANCHORS[distances.argmin(1)]
        distance = np.clip(distances.min(1), *_ATTACHED_DISTANCES)
        self.process_noise = _ATTACHED_PROCESS_NOISE * distance**2

    def estimate(self, model_joints: np.ndarray, window: Window) -> np.ndarray:
        """Smooth and fill the points' offsets from the estimated `model_joints` [rows, 19, 3].

        Returns positions [rows, points, 3], with NaN for a point that the window never observes.
        """
        reader, anchors = self.reader, model_joints[:, self.anchors].mean(2)
        if not len(self.joints):
            return anchors
        offsets = reader.measurements[window.rows][:, self.joints] - anchors
        typical = median(offsets, axis=0, empty=np.nan)
        precision = np.isfinite(offsets).all(-1) / (2 * reader.noise) ** 2  # both ends are noisy
        if reader.track.mask is not None:
            masked = reader.track.mask[window.rows][:, self.joints]
            precision = np.where(masked, precision / _ATTACHED_MASKED_VARIANCE_FACTOR, precision)
        precision = window.scatter(precision)[..., None, None] * np.eye(3)
        targets = window.scatter(np.nan_to_num(offsets - typical))
        paths = smooth(targets, precision, reader.fps, self.process_noise, _ATTACHED_TIME_CONSTANT)
        return anchors + typical + paths[window.offsets]


@dataclass(frozen=True, eq=False)
class _Batch:
    """Consecutive windows by their numbers, and the inputs of those that need an estimate."""

    blender: WindowBlender
    segment: slice
    windows: dict[int, Window]
    evidence: dict[int, Evidence]
    contexts: list[Context]

    def estimate(self) -> dict[int, Estimate]:
        blender, numbers = self.blender, [*self.evidence]
        inputs = [*self.evidence.values()], numbers, blender.reader.rate, blender.lengths
        return dict(zip(numbers, blender.method(*inputs, self.contexts), strict=True))


_Results = Iterable[tuple[_Batch, dict[int, Estimate]]]


def blend_tracks(
    blenders: Iterable[WindowBlender], threads: int
) -> Iterator[tuple[TrackReader, Iterator[BlendedRows]]]:
    """Yield each track with its rows. The threads run on from one track into the next."""
    batches = (batch for blender in blenders for batch in blender.read_batches())
    results = parallel_map(_Batch.estimate, batches, threads)
    for blender, own in groupby(results, lambda result: result[0].blender):
        yield blender.reader, blender.blend(own)


class WindowBlender:
    """Runs a method over one track. Where the windows lie depends on the frame numbers alone.

    If `needed` [T, J] is given, windows in which it is all False are skipped.
    """

    def __init__(
        self,
        reader: TrackReader,
        method: Method,
        lengths: np.ndarray,
        needed: Rows | None,
    ) -> None:
        self.reader, self.method, self.lengths, self.needed = reader, method, lengths, needed
        self.attached = AttachedPoints(reader)
        self.joint_count = reader.sample.shape[1]

    def read_batches(self) -> Iterator[_Batch]:
        reader, frames = self.reader, self.method.window
        for segment in reader.segments():
            starts = reader.window_starts(segment, frames, max(frames // _OVERLAP, 1))
            if len(starts) == 1:  # the prior mirrors every other window, and needs both
                starts = starts.repeat(2)
            for batch in blocks(len(starts), _BATCH):
                numbers = range(len(starts))[batch]
                windows = {n: reader.window(segment, starts[n], frames) for n in numbers}
                needed = {n: reader.evidence(w) for n, w in windows.items() if self._is_needed(w)}
                wanted = needed if self.method.uses_context else ()
                contexts = [reader.context(segment, windows[n]) for n in wanted]
                yield _Batch(self, segment, windows, needed, contexts)

    def blend(self, results: _Results) -> Iterator[BlendedRows]:
        """Yield the track's rows in order, each as soon as no later window covers it."""
        for segment, own in groupby(results, lambda result: result[0].segment):
            done, sums = segment.start, np.zeros((0, self.joint_count, _CHANNELS))
            for window, terms in self._window_terms(own):
                if ready := window.rows.start - done:
                    yield BlendedRows.from_sums(segment, done, sums[:ready])
                    done, sums = done + ready, sums[ready:]
                terms[: len(sums)] += sums
                sums = terms
            yield BlendedRows.from_sums(segment, done, sums)

    def _window_terms(self, results: _Results) -> Iterator[tuple[Window, np.ndarray]]:
        """Yield each window with its terms of the sums."""
        for batch, estimates in results:
            for n, window in batch.windows.items():
                if n in estimates:
                    yield window, self._weighted_terms(window, batch.evidence[n], estimates[n])
                else:
                    yield window, np.zeros((len(window.offsets), self.joint_count, _CHANNELS))

    def _is_needed(self, window: Window) -> bool:
        if not len(window.offsets):
            return False
        return self.needed is None or bool(self.needed[window.rows].any())

    def _weighted_terms(self, window: Window, evidence: Evidence, estimate: Estimate) -> np.ndarray:
        """[rows, J, _CHANNELS] the estimate, weighted by a Hann window over its squared error."""
        reader, mapping = self.reader, self.reader.mapping
        seen = (evidence.kind != UNOBSERVED).any(0)
        seen[body.HEAD] = seen[body.HEAD].any()  # any point of the head locates the others
        positions = reader.to_rows(estimate.positions, window) * reader.size @ mapping.upright
        positions[:, ~seen] = np.nan
        scale = np.exp(reader.to_rows(np.log(estimate.scale), window))
        variance = np.full_like(scale, np.nan)
        if estimate.deviation is not None:
            variance = (reader.to_rows(estimate.deviation, window) * reader.size) ** 2

        values = np.ones((len(positions), self.joint_count, _CHANNELS))
        values[:, mapping.modelled, _POSITION] = positions[:, mapping.model_index]
        values[:, mapping.attached, _POSITION] = self.attached.estimate(positions, window)
        model_joint = np.zeros(self.joint_count, int)  # whose variance and error each joint takes
        model_joint[mapping.modelled] = mapping.model_index
        model_joint[mapping.attached] = self.attached.anchors[:, 0]
        values[..., _VARIANCE] = variance[:, model_joint]
        hann = np.sin(np.pi * (window.offsets + 0.5) / window.size) ** 2
        terms = values * (hann[:, None] / scale[:, model_joint] ** 2)[..., None]
        terms[np.isnan(values[..., 0])] = 0
        return terms
