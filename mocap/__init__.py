"""Markerless multi-person motion capture from ordinary cameras."""
