"""Firedrake's Functions as plain vectors, and PETSc's linear algebra on those.

`vectors` and `layout` convert and reduce. `matrices` has each field's mass and stiffness, `linalg`
the Krylov solves, and `eigen` leading eigenvectors. `reporting` logs and shows progress.
`internals` holds every private name of Firedrake and pyadjoint that the package uses.
"""
