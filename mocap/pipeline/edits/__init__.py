"""Applying the user's edits to the results of the stages."""
