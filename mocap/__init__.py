"""Markerless multi-person motion capture from ordinary cameras. See docs/api.md.

`__init__.pyi` lists the public names. Each is loaded on first use, so that the command line starts
quickly.
"""

from typing import Any

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name != "__version__":
        return _load(name)
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("mmdm-mocap")
    except PackageNotFoundError:  # a checkout that was never installed
        return "0+unknown"
