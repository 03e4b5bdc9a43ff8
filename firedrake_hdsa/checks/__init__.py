"""Checks by numbers that the tape is the user's model. A failed one refuses.

replay       The replay against the script's values and against Jhat's
derivatives  The derivatives against differences of the replay
"""
