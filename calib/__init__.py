"""Cameras: the model, file formats and calibration."""
