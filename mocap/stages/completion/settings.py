"""Settings of masking, completion and refinement."""

from __future__ import annotations

from dataclasses import dataclass, field

from mmdm.settings import check_settings
from mocap.errors import MocapError

METHODS = ("mmdm", "classical", "butterworth")


@dataclass(frozen=True)
class MaskSettings:
    """Settings of `mask`.

    A joint's weight is omega * exp(-sum of view confidences) + sigma, where sigma in [0, 1] is its
    triangulation error.

    Args:
        omega: How much low confidence adds to the weight.
        threshold: A joint with a greater weight is masked. A lower value masks more joints.

    Example:
        >>> settings = mocap.MaskSettings(threshold=0.6)
    """

    omega: float = 1.0
    threshold: float = 0.8

    def __post_init__(self) -> None:
        checks = {
            "omega must be 0 or more": self.omega >= 0,
            "threshold must be above 0": self.threshold > 0,
        }
        check_settings("mask", checks, MocapError)


@dataclass(frozen=True)
class RefineSettings:
    """Settings of `refine`.

    Args:
        method: "mmdm" is the trained model, and "classical" a Kalman smoother. "butterworth" fills
            gaps with that smoother and then applies a zero-lag low-pass filter.
        ckpt: The path of a checkpoint, or "paper" for the shipped weights of the paper's model.
            None for the default prior.
        device: A PyTorch device such as "cuda". With "auto" the default prior runs on the CPU, and
            the paper's model takes a CUDA GPU if there is one.
        seed: Seeds the diffusion noise. In one step the shipped model draws none.
        rays: Whether to use the ray of a joint that only one camera sees.
        bones: Whether the model holds the bones to the person's own lengths.
        cutoff: The cutoff frequency of the "butterworth" method, from 0.5 to 15 Hz.
        steps: Reverse diffusion steps, from 1 to 50; None for the model's own default. The paper's
            model runs DDPM with 50, and DDIM with fewer.
        draw: Whether to give one sample for this `seed`, in place of the best estimate.

    Example:
        >>> settings = mocap.RefineSettings(method="butterworth", cutoff=6.0)
    """

    method: str = "mmdm"
    ckpt: str | None = None
    device: str = "auto"
    seed: int = 0
    rays: bool = True
    bones: bool = True
    cutoff: float = 4.0
    steps: int | None = None
    draw: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        known = self.method in METHODS
        checks = {
            f"method must be one of {', '.join(METHODS)}, not {self.method!r}": known,
            "seed must be 0 or more": self.seed >= 0,
            "cutoff must be from 0.5 to 15 Hz": 0.5 <= self.cutoff <= 15,
            "steps must be from 1 to 50": self.steps is None or 1 <= self.steps <= 50,
            '`draw=True` needs `method="mmdm"`': self.method == "mmdm" or not self.draw,
        }
        check_settings("model", checks, MocapError)


@dataclass(frozen=True)
class CompleteSettings(RefineSettings):
    """Settings of `complete`: those of `RefineSettings`, and two more.

    Args:
        max_gap: Seconds, at most 3. A joint that no camera sees for longer stays missing.
        samples: The diffusion samples that are averaged in each window, if there are two `steps`
            or more. An even number from 2 to 64.

    Example:
        >>> settings = mocap.CompleteSettings(max_gap=1.0, seed=7)
    """

    max_gap: float = 2.0
    samples: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks = {
            "max_gap must be from 0 to 3 seconds": 0 <= self.max_gap <= 3,
            "samples must be an even number from 2 to 64": self.samples in range(2, 65, 2),
        }
        check_settings("complete", checks, MocapError)
