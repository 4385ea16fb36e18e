"""The Masked Motion Diffusion Model."""
