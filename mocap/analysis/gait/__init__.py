"""Gait analysis: foot strikes and toe-offs, and the parameters of each gait cycle."""
