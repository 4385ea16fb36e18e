"""Squats, sit-to-stands and jumps, measured a repetition at a time. See docs/tasks.md."""
