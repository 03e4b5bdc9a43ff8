"""Faults of a tape.

structure  Refuses a tape that visibly differs from what the script computed
frozen     Refuses values that depend on the control, but that the tape takes for constants
mismatch   How far a replay may differ from the script's values, and why it does
"""
