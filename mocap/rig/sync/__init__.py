"""One timeline for all cameras, and the offsets between their clocks."""
