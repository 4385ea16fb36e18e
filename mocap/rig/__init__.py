"""Calibration and synchronisation of the cameras of one take."""
