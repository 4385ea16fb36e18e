"""Calibration from the keypoints of people, with no board."""
