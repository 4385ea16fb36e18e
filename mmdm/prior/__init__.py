"""The shipped motion prior: a masked diffusion model that corrects a classical estimate."""
