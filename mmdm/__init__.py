"""The Masked Motion Diffusion Model. It is used through `mocap`; only its error is public."""

from mmdm.errors import ModelError

__all__ = ["ModelError"]
