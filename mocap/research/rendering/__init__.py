"""Synthetic footage of people whose joint centres and angles are known. See docs/rendered.md."""
