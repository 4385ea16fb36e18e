"""The error that the pipeline raises for bad input."""


class MocapError(ValueError):
    """A fault in the user's input. The message names the file, the cause and the remedy."""
