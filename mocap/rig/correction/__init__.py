"""Checking a take's clocks and calibration on its own keypoints, and correcting them."""
