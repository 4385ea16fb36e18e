"""A bounded sample of a long array."""

from __future__ import annotations

import numpy as np

from mocap.rows import Rows, blocks


def sample_rows(rows: Rows, count: int) -> np.ndarray:
    """At most `count` evenly spaced rows."""
    step = max(-(-len(rows) // count), 1)
    parts = [rows[part][-part.start % step :: step].copy() for part in blocks(len(rows))]
    return np.concatenate([rows[0:0], *parts])
