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
from mmdm.evidence import MEASURED, UNOBSERVED, Evidence, WindowEstimate
from mmdm.prior.context import Context
from mocap.parallel import parallel_map
from mocap.rows import Rows, blocks
from mocap.stages.completion.classical import ClassicalMethod
from mocap.stages.completion.coverage import LongGap, find_long_gaps, split_by_presence
from mocap.stages.completion.detail import lost_detail, precise_share
from mocap.stages.completion.methods import Method
from mocap.stages.completion.windowing import TrackReader, TrackWindow

# Larger values give steadier results, and cost time or memory.
_BATCH = 8  # the most windows in one call of the method
_OVERLAP = 2  # windows that cover each frame
# Inside a long gap the windows that are centred on it count this many times as much as the others.
_CENTRED_WEIGHT = 1000
_LENGTH_WINDOWS = 8  # windows in which the person's lengths are measured
_MIN_LENGTH_FRAMES = 5  # a length that is measured in fewer frames stays unconstrained
# Metres. With less noise, the Kalman smoother measures lengths as well as the prior on CMU `val`.
_MAX_KALMAN_NOISE = 0.025

# In the smoother of attached points, more process noise follows a point more closely, and removes
# less of its noise.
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

    segment: slice | None  # the track's rows around these in which the person is present
    rows: slice
    positions: np.ndarray  # [T, J, 3] metres, in the source's joints and axes
    deviation: np.ndarray  # [T, J] metres; NaN where the method draws no samples

    @classmethod
    def from_sums(cls, segment: slice | None, first_row: int, sums: np.ndarray) -> BlendedRows:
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
    picked = subsample(np.arange(len(candidates)), _LENGTH_WINDOWS)
    located = [(candidates[i][0], reader.window(*candidates[i], method.window)) for i in picked]
    windows = [reader.evidence(window) for _, window in located]
    method = method if reader.noise > _MAX_KALMAN_NOISE else ClassicalMethod()
    contexts = [reader.context(*one) for one in located if method.is_prior]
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

    def estimate(self, model_joints: np.ndarray, window: TrackWindow) -> np.ndarray:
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
    windows: dict[int, TrackWindow]
    gaps: dict[int, LongGap | None]  # the gap on which each window is centred
    evidence: dict[int, Evidence]
    contexts: list[Context]

    def estimate(self) -> dict[int, WindowEstimate]:
        blender, numbers = self.blender, [*self.evidence]
        inputs = [*self.evidence.values()], numbers, blender.reader.rate, blender.lengths
        return dict(zip(numbers, blender.method(*inputs, self.contexts), strict=True))


_Results = Iterable[tuple[_Batch, dict[int, WindowEstimate]]]


def blend_tracks(
    blenders: Iterable[WindowBlender], threads: int
) -> Iterator[tuple[TrackReader, Iterator[BlendedRows]]]:
    """Yield each track with its rows. The threads run on from one track into the next."""
    batches = (batch for blender in blenders for batch in blender.read_batches())
    results = parallel_map(_Batch.estimate, batches, threads)
    for blender, own in groupby(results, lambda result: result[0].blender):
        yield blender.reader, blender.blend(own)


class WindowBlender:
    """Runs a method over one track.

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
        for segment, present in split_by_presence(reader):
            if not present:
                yield _Batch(self, segment, {}, {}, {}, [])
                continue
            plan = self._plan_windows(segment)
            for batch in blocks(len(plan), _BATCH):
                numbers = range(len(plan))[batch]
                windows = {n: reader.window(segment, plan[n][0], frames) for n in numbers}
                needed = {n: reader.evidence(w) for n, w in windows.items() if self._is_needed(w)}
                wanted = needed if self.method.is_prior else ()
                contexts = [reader.context(segment, windows[n]) for n in wanted]
                gaps = {n: plan[n][1] for n in numbers}
                yield _Batch(self, segment, windows, gaps, needed, contexts)

    def _plan_windows(self, segment: slice) -> list[tuple[int, LongGap | None]]:
        """The windows' first frames in order, each with the long gap that it is centred on.

        A window that sees only one end of a gap has to guess where it leads, so each long gap gets
        windows of its own. The prior mirrors every other window, so those come in pairs.
        """
        reader, frames = self.reader, self.method.window
        starts = reader.window_starts(segment, frames, max(frames // _OVERLAP, 1)).tolist()
        if len(starts) == 1:
            return [(starts[0], None)] * 2
        plan: list[tuple[int, LongGap | None]] = [(start, None) for start in starts]
        size = frames * reader.stride
        for gap in find_long_gaps(reader, segment, size - 2 * reader.stride):
            centred = (gap.first + gap.stop - size) // 2
            plan += [(min(max(centred, starts[0]), starts[-1]), gap)] * 2
        return sorted(plan, key=lambda entry: entry[0])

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
            if len(sums):
                yield BlendedRows.from_sums(segment, done, sums)
            for rows in blocks(segment.stop - done - len(sums)):  # Here the person is absent.
                empty = np.zeros((rows.stop - rows.start, self.joint_count, _CHANNELS))
                yield BlendedRows.from_sums(None, done + rows.start, empty)

    def _window_terms(self, results: _Results) -> Iterator[tuple[TrackWindow, np.ndarray]]:
        """Yield each window with its terms of the sums."""
        for batch, estimates in results:
            for n, window in batch.windows.items():
                if n in estimates:
                    inputs = window, batch.gaps[n], batch.evidence[n], estimates[n]
                    yield window, self._weighted_terms(*inputs)
                else:
                    yield window, np.zeros((len(window.offsets), self.joint_count, _CHANNELS))

    def _is_needed(self, window: TrackWindow) -> bool:
        if not len(window.offsets):
            return False
        return self.needed is None or bool(self.needed[window.rows].any())

    def _weighted_terms(
        self, window: TrackWindow, gap: LongGap | None, evidence: Evidence, estimate: WindowEstimate
    ) -> np.ndarray:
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
        if self.method.is_prior and precise_share(reader):
            values[..., _POSITION] += lost_detail(reader, window, values[..., _POSITION])

        weight = np.sin(np.pi * (window.offsets[:, None] + 0.5) / window.size) ** 2 / scale**2
        if gap:
            frames = window.start + window.offsets
            inside = (frames >= gap.first) & (frames < gap.stop)
            unseen = ~mapping.select(reader.seen(window.rows), False)
            weight[inside[:, None] & unseen] *= _CENTRED_WEIGHT
        terms = values * weight[:, model_joint, None]
        terms[np.isnan(values[..., 0])] = 0
        return terms
