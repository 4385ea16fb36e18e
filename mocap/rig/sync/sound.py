"""Time offsets from sound, by cross-correlation of the changes in log band energy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from mocap.errors import MocapError
from mocap.io.video.sources import video_files
from mocap.rig.sync.pairwise import PairOffset, camera_pairs, interpolate_peak, peak_margin

# The spectrogram has a hop of 4 ms, well under a video frame, and covers speech and claps. Finer or
# longer analysis costs time and memory.
_MAX_SECONDS = 180
_SAMPLE_RATE = 8000  # Hz
_WINDOW, _HOP, _BANDS = 128, 32, 16  # samples, samples, bands of equal width
_DIFFERENCE_HOPS = 3
_ENERGY_FLOOR = 1e-4  # Changes in sound quieter than this share of the mean are suppressed.
_SILENCE = 1e-4  # A track is silent below this share of full scale, peak to peak.
_PEAK_SECONDS = 0.06  # Echoes within this time are part of the peak.
_CHANCE_SIGMAS = 6.0  # The correlation of unrelated sound reaches this many standard deviations.


def sound_offsets(paths: Sequence[str | Path | None]) -> list[PairOffset]:
    """An offset for each pair of these videos that both have sound."""
    features = {
        v: found for v, path in enumerate(paths) if path and (found := _read_features(Path(path)))
    }
    order, pairs = list(features), []
    for i, k in camera_pairs(len(order)):
        (start_a, a), (start_b, b) = features[order[i]], features[order[k]]
        seconds, certainty = _cross_correlate(a, b)
        pairs.append(
            PairOffset(order[i], order[k], seconds + start_a - start_b, certainty, "sound")
        )
    return pairs


def _read_features(path: Path) -> tuple[float, np.ndarray] | None:
    """When the sound starts on the video's clock, and its features [T, bands]; None if silent."""
    if not path.exists() or not (videos := video_files(path)):
        return None
    try:
        chunks = list(_decode_audio(videos[0]))
    except MocapError:
        return None
    samples = np.nan_to_num(np.concatenate([np.zeros(0), *(chunk for _, chunk in chunks)]))
    if len(samples) < _SAMPLE_RATE / 2 or np.ptp(samples) < _SILENCE:
        return None
    return chunks[0][0], _energy_changes(samples)


def _decode_audio(path: Path) -> Iterator[tuple[float, np.ndarray]]:
    """Mono chunks with their times, as far as they can be decoded."""
    import av

    from mocap.io.video.decoding import opened_container

    with opened_container(path) as container:
        streams = [s for s in container.streams.audio if s.codec_context is not None]
        origin, count = (container.start_time or 0) / av.time_base, 0
        resampler = av.AudioResampler("flt", "mono", _SAMPLE_RATE)
        try:
            for frame in container.decode(streams[0]) if streams else ():
                for chunk in resampler.resample(frame):
                    yield (chunk.time or 0) - origin, chunk.to_ndarray()[0]
                    count += chunk.samples
                if count > _MAX_SECONDS * _SAMPLE_RATE:
                    return
        except (av.FFmpegError, ValueError):
            return


def _energy_changes(samples: np.ndarray) -> np.ndarray:
    """[T, bands] differences of log energy in time, which ignore the gain and any steady hum."""
    windows = np.lib.stride_tricks.sliding_window_view(samples.astype(np.float32), _WINDOW)[::_HOP]
    power = np.abs(np.fft.rfft(windows * np.hanning(_WINDOW).astype(np.float32))[:, 1:]) ** 2
    bands = power.reshape(len(power), _BANDS, -1).sum(-1)
    level = np.log(bands + _ENERGY_FLOOR * bands.mean() + 1e-20)
    changes = level[_DIFFERENCE_HOPS:] - level[:-_DIFFERENCE_HOPS]
    changes[: _SAMPLE_RATE // _HOP // 5] = 0  # the first 0.2 s: every recording starts from silence
    return changes - changes.mean(0)


def _cross_correlate(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """Seconds by which a sound comes later in `a` than in `b`, and the certainty."""
    size = 1 << (len(a) + len(b)).bit_length()
    spectrum = (np.fft.rfft(a, size, axis=0) * np.fft.rfft(b, size, axis=0).conj()).sum(1)
    scores = np.roll(np.fft.irfft(spectrum, size), len(b) - 1)[: len(a) + len(b) - 1]
    best = int(scores.argmax())
    certainty = peak_margin(scores, best, round(_PEAK_SECONDS * _SAMPLE_RATE / _HOP))
    strength = scores[best] / (scores.std() * _CHANCE_SIGMAS + 1e-30)
    seconds = (interpolate_peak(scores, best) - (len(b) - 1)) * _HOP / _SAMPLE_RATE
    return seconds, certainty * float(np.clip(2 * strength - 1, 0, 1))
