"""Minimising: from a correction to a new control.

problem     The cheap problem at its optimum
origin      The control and the state that sizes are measured from
linear      The linear update
quadratic   The quadratic model that it minimises
damping     The penalty that stands in for an optimiser's early stop
reoptimize  The minimum of the corrected objective
lagrangian  Constraints, by the method of multipliers
optimiser   Bounds, by TAO
maximum     Refuses a control that maximises
"""
