"""From a calibration file, or from the people alone, to a rig that fits a take."""
