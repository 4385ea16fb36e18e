"""Settings of in-betweening."""

from __future__ import annotations

from dataclasses import dataclass

from mmdm.settings import check_settings
from mocap.errors import MocapError

# More variety costs accuracy, so a single sample stays close to the most typical one.
_VARIETY_OF_ONE, _VARIETY_OF_SEVERAL = 0.1, 0.2


@dataclass(frozen=True)
class InbetweenSettings:
    """Settings of `inbetween` and `regenerate`.

    Args:
        frames: The length of the transition, at the first motion's frame rate.
        text: What happens in the transition, in English, such as "crouch, then jump".
        samples: How many alternatives to generate. Each further one becomes a further person.
        align: Whether to first move the second motion to where the first one leads.
        person: "0" for one person, "0:1" for one in each motion, or None for everybody.
        steps: DDIM steps. The model's own count (50) or more gives DDPM.
        variety: From 0, the most typical transition, to 1, the model's whole spread.
        emphasis: The factor of emphasis projection on the root's path.
        guidance: The scale of dense gradient guidance.
        plant_feet: Whether to hold still the feet that the model predicts to be on the floor.
        ckpt: A checkpoint's path, or None for the shipped weights.
        device: Where the model runs, such as "auto" or "cpu".
        seed: The same seed gives the same result.
        text_scale: The scale of classifier-free guidance. A higher one exaggerates the text.

    Example:
        >>> import mocap
        >>> settings = mocap.InbetweenSettings(frames=20, samples=3, align=True)
    """

    frames: int = 30
    text: str = ""
    samples: int = 1
    align: bool = False
    person: str | None = None
    steps: int = 5
    variety: float | None = None
    emphasis: float = 1.0
    guidance: float = 0.0
    plant_feet: bool = True
    ckpt: str | None = None
    device: str = "auto"
    seed: int = 0
    text_scale: float = 1.2

    @property
    def spread(self) -> float:
        """The `variety` in effect. Its default is lower for one sample than for several."""
        if self.variety is not None:
            return self.variety
        return _VARIETY_OF_ONE if self.samples == 1 else _VARIETY_OF_SEVERAL

    def __post_init__(self) -> None:
        checks = {
            "frames must be 1 or more": self.frames >= 1,
            "samples must be from 1 to 64": 1 <= self.samples <= 64,
            "steps must be 1 or more": self.steps >= 1,
            "variety must be from 0 to 1.5": 0 <= self.spread <= 1.5,
            "emphasis must be from 1 to 10": 1 <= self.emphasis <= 10,
            "guidance must be from 0 to 100": 0 <= self.guidance <= 100,
            "text_scale must be from 0 to 5": 0 <= self.text_scale <= 5,
            "seed must be from 0 to 2**63 - 1": 0 <= self.seed < 2**63,
        }
        check_settings("in-betweening", checks, MocapError)
