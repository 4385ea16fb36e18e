"""Conversion of other tools' 2D keypoint files to `Detections`: frame order and joint names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calib.text import open_text
from mocap.data import Detections, Progress, View
from mocap.errors import MocapError
from mocap.io.frame_numbers import number_frames
from mocap.io.joint_names import JointMap, MappingTable, map_joints, missing_joint_notes
from mocap.io.keypoints import caliscope, pose_json
from mocap.io.keypoints.collector import KeypointCollector, mark_unseen
from mocap.io.keypoints.deeplabcut import read_deeplabcut, read_deeplabcut_hdf5
from mocap.io.keypoints.discovery import KeypointSource, KeypointSources
from mocap.io.keypoints.sleap import read_sleap
from mocap.io.layouts import LAYOUTS, choose_layout, layout_name
from mocap.io.limits import MAX_PEOPLE, MAX_RECORD_BYTES, check_frame_span, check_limit
from mocap.io.parsing import explain_parse_errors
from mocap.rows import Rows, RowWriter, blocks, sample_rows

_READERS = {
    "alphapose": ("AlphaPose results", pose_json.read_alphapose),
    "mmpose": ("MMPose results", pose_json.read_mmpose),
    "deeplabcut": ("a DeepLabCut table", read_deeplabcut),
}
_HDF5_READERS = {
    "deeplabcut-hdf5": ("a DeepLabCut table", read_deeplabcut_hdf5),
    "sleap": ("a SLEAP analysis file", read_sleap),
}
_OMIT_EMPTY_FRAMES = ("alphapose", "caliscope")
_PROGRESS_STEPS = 1000  # for each camera
_FILES_PER_PROGRESS_REPORT = 256
_LAYOUT_SAMPLE = 200  # This many detections of each camera decide the layout.
_NORMALISED_BELOW = 2  # Coordinates that all stay below this are fractions of the image.


@dataclass(frozen=True)
class _ImportedCamera:
    source: KeypointSource
    view: View  # its keypoints have no joints where it saw nobody
    joint_labels: tuple[str, ...] | None


def import_keypoints(
    sources: KeypointSources,
    fps: float,
    skeleton: str | None = None,
    table: MappingTable | None = None,
    progress: Progress | None = None,
) -> Detections:
    """Read every camera's keypoints, and bring them to one order of joints."""
    notes: list[str] = []
    cameras = []
    for i, (name, source) in enumerate(sources.items()):
        chapters, parts = (source, *source.chapters), []
        for k, chapter in enumerate(chapters):
            collector = KeypointCollector(chapter.path)
            for fraction in _read_source(chapter, collector):
                if progress:
                    done = i + (k + fraction) / len(chapters)
                    progress(int(done * _PROGRESS_STEPS), len(sources) * _PROGRESS_STEPS)
            view = replace(_sort_frames(name, collector, notes), size=collector.size)
            parts.append(_ImportedCamera(chapter, view, collector.joint_labels))
        cameras.append(_join_chapters(parts, notes) if source.chapters else parts[0])
    if filtered := [source.passed_over.name for source in sources.values() if source.passed_over]:
        notes.append(
            f"The unfiltered results are read, and not {', '.join(filtered)}. To use those "
            "instead, put them in a folder of their own."
        )
    maps = _joint_maps(cameras, skeleton, table or {}, notes)
    names = next(iter(maps.values())).names
    views = [_apply_joint_map(camera, maps.get(camera.view.name), names) for camera in cameras]
    views = _add_empty_frames(views, sources, notes)
    return Detections(joint_names=names, fps=fps, views=tuple(views), notes=tuple(notes))


def _read_source(source: KeypointSource, collector: KeypointCollector) -> Iterator[float]:
    """Read a source into the collector, and yield the fraction that is done."""
    if source.kind in _READERS:
        what, read = _READERS[source.kind]
        with explain_parse_errors(source.path, what), open_text(source.path) as file:
            read(file, collector)
    elif source.kind in _HDF5_READERS:
        import h5py

        what, read_hdf5 = _HDF5_READERS[source.kind]
        with explain_parse_errors(source.path, what), h5py.File(source.path, locking=False) as hdf5:
            read_hdf5(hdf5, collector)
    elif source.camera is not None:
        with explain_parse_errors(source.path, caliscope.WHAT):
            caliscope.read_caliscope(source.path, source.camera, collector)
    else:
        folder, names = source.frame_files()
        for i, name in enumerate(names):
            path = folder / name
            with explain_parse_errors(
                path, "a frame's keypoints", "Export it again, or remove it."
            ):
                check_limit(path, path.stat().st_size, MAX_RECORD_BYTES, "bytes")
                pose_json.read_frame(path.read_bytes(), name, collector)
            if i % _FILES_PER_PROGRESS_REPORT == 0:
                yield i / len(names)
    collector.flush()
    yield 1.0


def _sort_frames(name: str, collector: KeypointCollector, notes: list[str]) -> View:
    numbers, numbered = number_frames(collector.labels)
    if not numbered:
        notes.append(
            f"{collector.where}: the names hold no frame counter, so the frames are counted "
            "from 0 in the order of their names. Check that the cameras stay in sync."
        )
    frames, run_frame = np.unique(numbers, return_inverse=True)
    runs = np.asarray(collector.counts, np.int64)
    counts = np.bincount(run_frame, runs, len(frames)).astype(np.int32)
    if len(frames):
        check_frame_span(collector.where, frames)
        check_limit(collector.where, int(counts.max()), MAX_PEOPLE, "people in one frame")
    if collector.rows is None:
        return View(name, frames, counts, np.zeros((0, 0, 3), np.float32))
    rows = (
        collector.rows
        if np.all(np.diff(numbers) >= 0)
        else _sort_runs(collector.rows, runs, numbers)
    )
    return View(name, frames, counts, rows.finish())


def _join_chapters(chapters: list[_ImportedCamera], notes: list[str]) -> _ImportedCamera:
    """Number each chapter's frames on from the last frame of the one before."""
    first = max(chapters, key=lambda chapter: len(chapter.view.keypoints) > 0)
    writer = RowWriter(first.view.keypoints.shape[1:], np.float32)
    views = [chapter.view for chapter in chapters]
    base = min([1, *(int(view.frames[0]) for view in views if len(view.frames))])  # 0 or 1
    frames, end = [], base
    for chapter, view in zip(chapters, views, strict=True):
        same = (chapter.joint_labels, view.keypoints.shape[1:]) == (
            first.joint_labels,
            writer.shape[1:],
        )
        if not len(view.frames) or (len(view.keypoints) and not same):
            raise MocapError(
                f"{chapter.source.path} is a chapter of one recording, but holds no frames or "
                "other keypoints than the rest. Export it again, or move it away."
            )
        frames.append(view.frames + (end - base if view.frames[0] < end else 0))
        end = int(frames[-1][-1]) + 1
        for part in blocks(len(view.keypoints)):
            writer.append(view.keypoints[part])
    names = ", ".join(chapter.source.path.name for chapter in chapters)
    notes.append(
        f"{names} are joined as camera {first.view.name}. Each is taken to start right after the "
        "last frame that the one before lists."
    )
    counts = np.concatenate([view.counts for view in views])
    view = replace(
        first.view, frames=np.concatenate(frames), counts=counts, keypoints=writer.finish()
    )
    return replace(first, view=view)


def _sort_runs(rows: Rows, runs: np.ndarray, numbers: np.ndarray) -> RowWriter:
    starts = np.concatenate([[0], np.cumsum(runs)])
    order = np.argsort(numbers, kind="stable")
    writer = RowWriter(rows.shape[1:], rows.dtype)
    for part in blocks(len(order)):
        writer.append(np.concatenate([rows[starts[i] : starts[i + 1]] for i in order[part]]))
    return writer


def _joint_maps(
    cameras: Sequence[_ImportedCamera], skeleton: str | None, table: MappingTable, notes: list[str]
) -> dict[str, JointMap]:
    """Map the points to joints for each camera that saw somebody."""
    maps: dict[str, JointMap] = {}
    unnamed = []
    for camera in cameras:
        path, rows = camera.source.path, camera.view.keypoints
        if not len(rows):
            notes.append(f"{path} holds nobody.")
        elif camera.joint_labels is None:
            unnamed.append(camera)
        elif len(camera.joint_labels) != rows.shape[1]:
            raise MocapError(
                f"{path} names {len(camera.joint_labels)} keypoints and holds {rows.shape[1]} "
                "a person. Export it again."
            )
        else:
            maps[camera.view.name] = map_joints(camera.joint_labels, table, path)
    if unnamed:
        joints = _layout_map(unnamed, skeleton, table, notes)
        maps |= {camera.view.name: joints for camera in unnamed}
    if not maps:
        names = LAYOUTS[layout_name(skeleton or "coco17")]
        return {"": JointMap(names, ())}
    notes += missing_joint_notes(next(iter(maps.values())).names, cameras[0].source.path)
    return maps


def _layout_map(
    cameras: Sequence[_ImportedCamera], skeleton: str | None, table: MappingTable, notes: list[str]
) -> JointMap:
    """Map the points of files that do not name them, with one layout for all cameras."""
    where, count = cameras[0].source.path, cameras[0].view.keypoints.shape[1]
    samples = [sample_rows(camera.view.keypoints, _LAYOUT_SAMPLE) for camera in cameras]
    for camera, sample in zip(cameras, samples, strict=True):
        _check_pixels(sample, camera.source.path)
        if sample.shape[1] != count:
            raise MocapError(
                f"{where} has {count} keypoints a person and {camera.source.path} has "
                f"{sample.shape[1]}. Run the same pose model on every camera."
            )
    # The user's table may name keypoints by index, and then no layout is needed.
    if any(word.isdigit() for key, words in table.items() for word in (key, *words)):
        joints = map_joints([str(i) for i in range(count)], table, where)
        return replace(
            joints, names=tuple(f"point_{n}" if n.isdigit() else n for n in joints.names)
        )
    layout, layout_notes = choose_layout(np.concatenate(samples), skeleton, where)
    notes += layout_notes
    return map_joints(LAYOUTS[layout], table, where)


def _check_pixels(sample: np.ndarray, path: Path) -> None:
    if np.fmax.reduce(np.abs(sample[..., :2]), axis=None) < _NORMALISED_BELOW:
        raise MocapError(
            f"{path}: the keypoints are fractions of the image, not pixels. "
            "Export pixel coordinates (in OpenPose, set keypoint_scale to 0)."
        )


def _apply_joint_map(
    camera: _ImportedCamera, joints: JointMap | None, names: tuple[str, ...]
) -> View:
    view = camera.view
    if joints is None:
        return replace(view, keypoints=np.zeros((0, len(names), 3), np.float32))
    if set(joints.names) != set(names):
        differing = ", ".join(sorted(set(joints.names) ^ set(names))[:6])
        raise MocapError(
            f"{camera.source.path} has other joints than the other cameras ({differing}). "
            "Run the same pose model on every camera."
        )
    points = tuple(joints.points[joints.names.index(name)] for name in names)
    if points == tuple((i,) for i in range(view.keypoints.shape[1])):
        return view
    writer = RowWriter((len(names), 3), np.float32)
    for part in blocks(len(view.keypoints)):
        writer.append(mark_unseen(JointMap(names, points)(view.keypoints[part])))
    return replace(view, keypoints=writer.finish())


def _add_empty_frames(views: list[View], sources: KeypointSources, notes: list[str]) -> list[View]:
    """Some tools omit frames with nobody in them. Add them, at the step of the listed ones."""
    listed = [view.frames for view in views if len(view.frames)]
    if not listed:
        where = next(iter(sources.values())).path
        raise MocapError(f"{where} holds no frames. Check the pose tool's output.")
    overlap = max(frames[0] for frames in listed) <= min(frames[-1] for frames in listed)
    if not overlap:
        notes.append("Not all cameras have frame numbers in common. Check that they are in sync.")
    all_frames = np.unique(np.concatenate(listed))
    check_frame_span("The cameras together", all_frames)
    if len(all_frames) > 1 and all(s.kind in _OMIT_EMPTY_FRAMES for s in sources.values()):
        step = np.gcd.reduce(np.diff(all_frames))
        all_frames = np.arange(all_frames[0], all_frames[-1] + 1, step)
    filled = []
    for view in views:
        if sources[view.name].kind in _OMIT_EMPTY_FRAMES:
            counts = np.zeros(len(all_frames), np.int32)
            counts[np.searchsorted(all_frames, view.frames)] = view.counts
            view = replace(view, frames=all_frames, counts=counts)
        filled.append(view)
    return filled
