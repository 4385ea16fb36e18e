"""Cameras in real time: recording a take, and poses as they happen."""
