"""What the check of a take's rig found: typed values for later stages, and notes for the user.

docs/calibration.md specifies the values as the stage files store them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np
from msgspec import Struct

from calib import rotations
from calib.camera import Camera
from mocap.data import Result, Stat
from mocap.rig.correction.estimate import mirror_axis

Part = Literal["clocks", "cameras"]
Reason = Literal["disabled", "ambiguous", "unexplained"]

_OFF_SWITCHES = {"clocks": '`sync="none"`', "cameras": '`rig="fixed"`'}


class _Finding(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="kind"):
    camera: str
    reason: Reason | None = None  # why it was not corrected

    part: ClassVar[Part] = "cameras"


class Offset(_Finding, frozen=True, kw_only=True, tag="offset"):
    seconds: float
    frames: float

    part: ClassVar[Part] = "clocks"

    def __str__(self) -> str:
        amount = f"{abs(self.seconds):.3f} s ({abs(self.frames):.1f} frames)"
        return f"is out of sync, and started {amount} {'late' if self.seconds > 0 else 'early'}"


class Drift(_Finding, frozen=True, kw_only=True, tag="drift"):
    rate: float
    frames: float  # over the whole take

    part: ClassVar[Part] = "clocks"

    def __str__(self) -> str:
        return f"has a clock that drifts by {self.rate:+.3%} ({self.frames:+.1f} frames in all)"


class Mirror(_Finding, frozen=True, kw_only=True, tag="mirror"):
    def __str__(self) -> str:
        return "films a mirrored image"


class Pose(_Finding, frozen=True, kw_only=True, tag="pose"):
    """A calibration that is wrong for the whole take."""

    degrees: float
    metres: float
    focal: float  # the relative change of the focal length
    lens: bool = False  # whether the other intrinsics changed too

    def __str__(self) -> str:
        amounts = {
            f"{self.degrees:.1f} degrees": round(self.degrees, 1),
            f"{100 * self.metres:.0f} cm": round(self.metres, 2),
            f"{self.focal:+.1%} in focal length": round(self.focal, 3),
            "its other intrinsics": self.lens,
        }
        listed = ", ".join(text for text, amount in amounts.items() if amount)
        return f"is off its calibration by {listed or 'a trace'}"


class Bump(_Finding, frozen=True, kw_only=True, tag="bump"):
    frame: int
    degrees: float
    rotation: tuple[float, ...]  # a rotation vector in the camera's axes

    def __str__(self) -> str:
        return f"was bumped at frame {self.frame}, and rotated by {self.degrees:.1f} degrees"


class Unsteady(_Finding, frozen=True, kw_only=True, tag="unsteady"):
    """A camera that keeps moving, as one that is held by hand does."""

    degrees: float  # the root mean square of its rotation

    def __str__(self) -> str:
        verb = "may not" if self.reason == "ambiguous" else "does not"
        return f"{verb} stand still: the image wanders by {self.degrees:.1f} degrees or more"


class Disagreement(_Finding, frozen=True, kw_only=True, tag="disagreement"):
    fits: str | None = None  # the camera whose calibration fits this one's images

    def __str__(self) -> str:
        if self.fits:
            return f"is mislabelled: its images fit the calibration of {self.fits}"
        return "disagrees with the other cameras, and no correction makes it agree"


Fault = Offset | Drift | Mirror | Pose | Bump | Unsteady | Disagreement


@dataclass(frozen=True)
class CameraFit:
    """How well a camera fits once its faults are corrected. None stands for unknown."""

    agreement: float | None  # a soft share, 0 to 1, of its people that the others confirm
    error: float | None  # the median reprojection error over the person's size
    offset_sigma: float | None  # seconds


@dataclass(frozen=True)
class RigCheck:
    """The faults of a take's rig, and how uncertain they leave the people's positions."""

    checked: tuple[Part, ...] = ()  # what the options allowed to be corrected
    cameras: dict[str, CameraFit] = field(default_factory=dict)
    corrected: tuple[Fault, ...] = ()
    uncertain: tuple[Fault, ...] = ()  # found but left; each has a `reason`
    # The root mean square, in metres, of how far the rig may displace the people. None in files
    # from before it was measured.
    position_error: float | None = None

    @classmethod
    def of(cls, result: Result) -> RigCheck:
        """Return the check of a result's take. It is empty for imported motion."""
        return result.stat(RIG_CHECK) or cls()

    def with_bumps(self, camera: Camera, frame: float = np.inf) -> Camera:
        """Return a camera of the result's rig, with the rotation that it had in a frame."""
        bumps = [x for x in self.corrected if isinstance(x, Bump) and x.camera == camera.name]
        turns = [bump.rotation for bump in bumps if bump.frame <= frame]
        if not turns:
            return camera
        turn = rotations.from_vector(np.sum(turns, axis=0))
        return replace(
            camera, rotation=turn @ camera.rotation, translation=turn @ camera.translation
        )

    def as_filmed(self, camera: Camera, frame: int) -> Camera:
        """Return the camera that projects onto a frame's footage, bumped and mirrored as it is."""
        camera = self.with_bumps(camera, frame)
        if Mirror(camera=camera.name) not in self.corrected:
            return camera
        flip = np.array([[-1, 0, 2 * mirror_axis(camera)], [0, 1, 0], [0, 0, 1]])
        return replace(camera, matrix=flip @ camera.matrix)

    def suspects(self) -> dict[str, str]:
        """Return the cameras that are left with a fault, and the first fault of each."""
        return {fault.camera: f"it {fault}" for fault in reversed(self.left())}

    def left(self) -> list[Fault]:
        """Return the faults that were not corrected, less the guesses at a calibration's."""
        guesses = [
            x for x in self.uncertain if x.reason == "ambiguous" and isinstance(x, Pose | Bump)
        ]
        return [fault for fault in self.uncertain if fault not in guesses]

    def notes(self) -> Iterator[str]:
        """Yield a note on each kind of correction, and on each fault that was left."""
        for kind, part in {type(fault): fault.part for fault in self.corrected}.items():
            found = "; ".join(f"{x.camera} {x}" for x in self.corrected if isinstance(x, kind))
            yield f"Corrected: {found}. {_OFF_SWITCHES[part]} turns this off."
        for fault in self.left():
            yield f"{fault.camera} {fault}. {_remedy(fault)}"
        if len(self.left()) < len(self.uncertain):
            yield (
                "The cameras do not quite fit their calibration. The take does not show which is "
                "at fault, so none is changed. For exact positions, calibrate again."
            )


RIG_CHECK = Stat("rig_check", RigCheck)
SUSPECTS = Stat("suspect_cameras", dict[str, str])


def _remedy(fault: Fault) -> str:
    if fault.reason == "disabled":
        option = "`sync=`" if fault.part == "clocks" else _OFF_SWITCHES["cameras"]
        return f"Run without {option} to correct it."
    match fault:
        case Offset():
            return (
                "Other offsets fit the keypoints too, so it is not corrected: if it is right, "
                f'give `sync="{fault.camera}={fault.seconds:.3f}"`.'
            )
        case Unsteady():
            return "Put it on a tripod, or leave it out with `cameras=`."
        case Disagreement(fits=str()):
            return "Correct the names of the files."
    return "Check `calib=`, `sync=` and that this is one take, or leave it out with `cameras=`."
