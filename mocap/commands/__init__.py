"""The commands: each loads, calls and saves."""
