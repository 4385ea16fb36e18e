"""What matching and triangulation share: the noise model and compiled point fitting."""
