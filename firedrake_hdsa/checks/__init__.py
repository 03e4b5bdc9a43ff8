"""Checks that the tape is the user's model, and that the fast engine can read it.

replay       The replay against the script's values and against Jhat's
derivatives  The derivatives against differences of the replay
names        The private names of Firedrake that the fast engine needs
"""
