"""The error that this package raises for bad input."""


class ModelError(ValueError):
    """A bad checkpoint or setting. The message names the file, the cause and the remedy."""
