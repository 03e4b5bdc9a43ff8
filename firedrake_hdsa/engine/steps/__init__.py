"""The kinds of step, and their derivatives.

nodes        One step, and its derivatives to second order
sweeps       The chain rule over a list of nodes
pointwise    Steps that act unknown by unknown
forms        ``assemble``
expressions  A UFL expression as a map of vectors
fallback     Any other block, run by pyadjoint's own code
blockmatrix  A form's matrix, assembled field by field
quadrature   Fixes a form's quadrature, so that its derivatives are integrated alike
symbolic     Reads and differentiates UFL
"""
