"""The error that this package raises for bad input."""


class CalibrationError(ValueError):
    """A fault in the user's input. The message names the file, the cause and the remedy."""
