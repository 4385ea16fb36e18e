"""Retargeting: from the fitted body to the bones of a character. See docs/export.md."""
