"""The reduced Hessian H.

solver         Products with H, and CG
inner_product  The inner product of each control
scaling        The metric Ω, a diagonal and a preconditioner, all scaled to H
memory         Keeps the Krylov space of one solve for the next
secant         A Hessian from gradients, for the plain engine's optimiser
dense          Small matrices, for a control of a few numbers
"""
