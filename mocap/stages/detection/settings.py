"""Settings of 2D detection."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from mocap.errors import MocapError

DETECTORS = ("blazepose", "rtmpose", "mmpose")


@dataclass(frozen=True)
class Quality:
    """How much inference one level of quality spends."""

    heavy: bool  # whether BlazePose's heavy model is used, or its full one
    key_rate: float | None  # the most key frames a second on the regular grid; None for all frames
    tolerance: float = 0.0  # the interpolation error that adds a key frame, of a person's size
    sweeps: bool = True  # whether BlazePose also looks for further people where nothing moves
    # Recovery crops again where a detection is further from its reprojection, in region radii.
    agreement: float = 0.1


# Tuned on the takes of `python -m benchmarks.quality`.
QUALITIES = {
    "fast": Quality(heavy=False, key_rate=10, tolerance=0.03, sweeps=False),
    "balanced": Quality(heavy=True, key_rate=7.5, tolerance=0.012),
    "best": Quality(heavy=True, key_rate=None, agreement=0.03),
}


@dataclass(frozen=True)
class DetectSettings:
    """Which 2D detector runs, and with which files.

    Args:
        detector: "blazepose", "rtmpose" or "mmpose".
        people: How many people BlazePose tracks in each view, the largest first. None for all.
        pose_model: An ONNX file for "rtmpose", or a checkpoint for "mmpose".
        pose_config: The config of the "mmpose" checkpoint.
        person_model: Where "rtmpose" and "mmpose" get their boxes: a YOLOX ONNX file, or
            "blazepose".
        skeleton: The keypoint layout of an "rtmpose" model, if several have its number of joints.
        device: The torch device for "mmpose".
        recover: Whether the detector, given a calibration, looks again for people whom one view
            missed and others see.
        hands: Whether to add 21 points for each hand, in a second pass over the footage.
        quality: "fast", "balanced" or "best": speed against accuracy.

    Raises:
        MocapError: If a value is invalid or does not apply to the detector.

    Example:
        >>> import mocap
        >>> mocap.DetectSettings(people=2, recover=False).detector
        'blazepose'
    """

    detector: str = "blazepose"
    people: int | None = None
    pose_model: str | None = None
    pose_config: str | None = None
    person_model: str | None = None
    skeleton: str | None = None
    device: str = "auto"
    recover: bool = True
    hands: bool = False
    quality: str = "balanced"

    def __post_init__(self) -> None:
        problems = []
        if self.detector not in DETECTORS:
            problems.append(f"`detector=` is '{self.detector}': choose {', '.join(DETECTORS)}.")
        if self.quality not in QUALITIES:
            problems.append(f"`quality=` is '{self.quality}': choose {', '.join(QUALITIES)}.")
        if self.people is not None and self.people < 1:
            problems.append(f"`people=` is {self.people}: give 1 or more.")
        if self.detector == "blazepose" and (self.pose_model or self.person_model):
            problems.append("`pose_model=` and `person_model=` need `detector=` rtmpose or mmpose.")
        if self.detector == "mmpose" and not (self.pose_model and self.pose_config):
            problems.append('`detector="mmpose"` needs `pose_config=` and `pose_model=`.')
        if self.detector != "mmpose" and self.pose_config:
            problems.append('`pose_config=` needs `detector="mmpose"`.')
        if problems:
            raise MocapError(" ".join(problems))

    def files(self) -> list[Path]:
        """The user's own files that the result depends on."""
        names = (self.pose_model, self.pose_config, self.person_model)
        return [Path(name) for name in names if name and name != "blazepose"]
