"""TOML presets for the pipeline and for training."""
