"""The error that the pipeline raises for bad input."""

import re

_KEYWORD = re.compile(r'`([a-z][a-z_]*)=("?)([^`]*?)\2`')


class MocapError(ValueError):
    """Bad input from the user. The message names the file, the cause and the remedy.

    Example:
        >>> try:
        ...     mocap.load("missing.h5")
        ... except mocap.MocapError as error:
        ...     print(error)
        There is no stage file missing.h5. Check the path, or run `mocap run`.
    """


def with_flags(message: str) -> str:
    """Turn the library's keywords into flags: `rig="fixed"` into --rig fixed, `fps=` into --fps."""

    def flag(found: re.Match[str]) -> str:
        name, value = found[1].replace("_", "-"), found[3]
        switches = {"": f"--{name}", "True": f"--{name}", "False": f"--no-{name}"}
        return switches.get(value, f"--{name} {value}")

    return _KEYWORD.sub(flag, message)
