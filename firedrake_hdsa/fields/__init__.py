"""Firedrake's Functions as plain vectors, and PETSc's linear algebra on those.

vectors     A Function as a vector, and sums over the ranks
layout      A list of Functions as one vector
numbers     A control of a few numbers, by their names
restricted  The numbering of a restricted space
matrices    Each field's mass and stiffness matrices
linalg      PETSc's matrices and their inverses
krylov      PETSc's Krylov solvers, for operators that are Python functions
eigen       Leading eigenvectors, from actions alone
nodes       The points at which a space needs values
evaluation  A Function's values at such points, and the way back to its unknowns
data        The types of the data that users give
internals   The few private names of Firedrake that the core uses
"""
