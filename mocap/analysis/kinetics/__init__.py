"""Ground reaction forces, joint moments and joint powers. See docs/kinetics.md."""
