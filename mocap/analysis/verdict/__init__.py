"""The verdict on a take: `rules.assess(metrics.measure_take(motion))`.

It is a function of the motion alone, with what its stages measured, and opens no file.
"""
