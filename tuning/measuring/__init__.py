"""Measuring a ring with sines at all correctors at once. docs/explanations/measuring.md says how.

`sines` designs the excitation, `folding` sums the frames as they come, and `estimate` fits the
matrix, with `lags` for the dynamics. `result` makes of that what tuning and operators need.
"""
