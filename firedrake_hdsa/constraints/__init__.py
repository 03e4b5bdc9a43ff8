"""The controls that are allowed.

bounds       Lower and upper bounds
adapters     pyadjoint's constraints, as functions of a vector
limits       `TapedConstraint`: a limit on another functional of the tape
constraints  All constraints as one function c(z)
feasible     The projection on the feasible set, and the constraints that are active
"""
