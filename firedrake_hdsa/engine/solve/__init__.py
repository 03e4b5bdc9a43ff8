"""Variational solves.

solves    A solve as a node
equation  F(x, u) = 0, shared by all the steps that solve it
boundary  Dirichlet conditions as maps between their data and the unknowns
jacobian  Solves with the Jacobian and its transpose, with verified residuals
ksp       PETSc's solver for one Jacobian
settings  The user's arguments to the solver
"""
