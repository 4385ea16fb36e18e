"""A motion file's frames and rate, from the frame numbers, times and rate that it states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mocap.io.limits import MAX_FRAMES, check_limit
from mocap.io.motion.trajectories import Trajectories
from mocap.io.parsing import are_frame_numbers
from mocap.io.timestamps import snap_rate, typical_rate
from mocap.rows import RowWriter, blocks

_STATED_RATE_TOLERANCE = 2e-5  # This relative error takes 59.94 for 60000/1001.
_MAX_JITTER = 0.5  # Rows that are more frames than this from their even times are resampled.
_MAX_STEP = 1.5  # Rows that are more frames apart than this have a gap between them.
_MAX_DECIMALS = 9


def apply_clock(
    file: Trajectories, counter: np.ndarray | None, times: np.ndarray | None, where: object
) -> Trajectories:
    """Number the rows of a file, whose `fps` is the rate that its header states, if any.

    `counter` [T] and `times` [T], in seconds, are its columns. The times override the others.
    """
    stated = snap_rate(file.fps, _STATED_RATE_TOLERANCE) if file.fps and file.fps > 0 else None
    rounding = 0.0 if times is None else _last_digit(times[np.isfinite(times)])
    times = None if times is None else _fill_blanks(times, counter)
    start = np.nan if times is None else times[0]
    if times is not None and not _advance(times):
        times = None
    frames = _frame_numbers(counter, times, stated, len(file.positions))
    if times is None:
        offset = start - frames[0] / stated if stated else 0.0
        return replace(file, frames=frames, fps=stated, time_offset=float(np.nan_to_num(offset)))
    steps, seconds = frames - frames[0], times - start
    if stated and np.isclose(1 / (stated * rounding), round(1 / (stated * rounding))):
        rounding = 1e-9  # At this rate, the printed times are exact.
    rate = float(steps[-1] / seconds[-1])
    if stated and abs(seconds[-1] - steps[-1] / stated) < max(_MAX_JITTER / stated, 1.1 * rounding):
        rate = stated
    rate = snap_rate(rate, 1e-7 + 1.1 * rounding / seconds[-1]) if rate != stated else rate
    jitter = np.abs(seconds - steps / rate).max()
    if jitter > _MAX_JITTER / rate + rounding and (np.diff(times) > 0).all():
        rate = typical_rate(times)
        file = _resample(file, seconds * rate, frames[0], where)
        note = f"The rows of {where} are uneven in time, and are resampled at {rate:.5g} fps."
        file = replace(file, notes=(*file.notes, note))
    else:
        note = f"{where} states {stated or 0:g} fps, but its times give {rate:g}, which is used."
        notes = (note,) if stated and rate != stated else ()
        file = replace(file, frames=frames, notes=(*file.notes, *notes))
    return replace(file, fps=rate, time_offset=round(float(start - frames[0] / rate), 8))


def _fill_blanks(times: np.ndarray, counter: np.ndarray | None) -> np.ndarray:
    """Put each row without a time at its share of the way between those with one."""
    frames = (
        counter if counter is not None and are_frame_numbers(counter) else np.arange(len(times))
    )
    known = np.flatnonzero(np.isfinite(times))
    if not 1 < len(known) < len(times):
        return times
    even = frames * np.ptp(times[known]) / np.ptp(frames[known])
    return even + np.interp(frames, frames[known], times[known] - even[known])


def _advance(times: np.ndarray) -> bool:
    """Whether a column can be times. Rounding may make neighbours equal."""
    return bool(np.isfinite(times).all() and (np.diff(times) >= 0).all() and times[-1] > times[0])


def _frame_numbers(
    counter: np.ndarray | None, times: np.ndarray | None, rate: float | None, count: int
) -> np.ndarray:
    if counter is None:
        return np.arange(count)
    if are_frame_numbers(counter):
        return counter.astype(np.int64)
    if times is not None and (np.diff(times) > 0).all():
        frames = np.round(times * (rate or typical_rate(times)))
        return frames.astype(np.int64) if are_frame_numbers(frames) else np.arange(count)
    raise ValueError("neither its frame numbers nor its times increase from row to row")


def _last_digit(times: np.ndarray) -> float:
    """The value in seconds of the last decimal to which the times were printed."""
    for decimals in range(2, _MAX_DECIMALS):
        if np.allclose(times, times.round(decimals), rtol=0, atol=1e-10):
            return 10.0**-decimals
    return 10.0**-_MAX_DECIMALS


def _resample(file: Trajectories, instants: np.ndarray, first: int, where: object) -> Trajectories:
    """Interpolate rows at `instants` [T], in frames from the first, to whole frames."""
    check_limit(where, int(instants[-1]), MAX_FRAMES, "frames")
    frames = np.arange(round(instants[-1]) + 1)
    after = np.clip(np.searchsorted(instants, frames), 1, len(instants) - 1)
    early, late = frames - instants[after - 1], instants[after] - frames
    is_gap = early + late > _MAX_STEP
    weights = np.clip(np.where(is_gap, early > late, early / (early + late)), 0, 1)
    known = ~is_gap | (np.minimum(early, late) < _MAX_JITTER)
    frames, after, weights = frames[known], after[known], weights[known, None, None]
    positions = RowWriter(file.positions.shape[1:], np.float32)
    for part in blocks(len(frames)):
        rows, weight = after[part] - after[part.start], weights[part]
        block = file.positions[after[part.start] - 1 : after[part.stop - 1] + 1]
        before, behind = block[rows], block[rows + 1]
        # A gap is written as NaN or as zeros, and neither may be blended with a position.
        are_seen = np.nan_to_num(before).any(-1) & np.nan_to_num(behind).any(-1)
        nearest = np.where(weight > 0.5, behind, before)
        positions.append(
            np.where(are_seen[..., None], before + weight * (behind - before), nearest)
        )
    return replace(file, frames=first + frames, positions=positions.finish(), generated=None)
