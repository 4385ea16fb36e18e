"""Calibration files: one module a format, recognised by content."""

from calib.formats.finding import find_calibration
from calib.formats.table import read_lenses, read_rig, write_rig

__all__ = ["find_calibration", "read_lenses", "read_rig", "write_rig"]
