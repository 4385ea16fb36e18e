"""Synthetic footage of people whose joint centres and angles are known. See docs/evaluation.md."""
