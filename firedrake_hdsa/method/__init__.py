"""The paper: Hart and van Bloemen Waanders (2023), on plain vectors. Numbers are its equations'.

Read the files in this order. docs/method.md translates each symbol.

discrepancy  δ(z, θ), an affine map from the control to the state: (6)
covariance   L⁻¹, the prior's covariance in the state
metric       Q = ζ⁻² M_z, the prior's measure of a change of the control
prior        The Gaussian prior with the precision M_θ: (9)
design       G, the matrix that correlates the runs, and its eigenpairs
posterior    The posterior mean θ̄, and draws about it: (14) to (19)
update       b = B θ̄, and the new optimum z̃ − H⁻¹ b: (5), (8) and (20)
sampling     One random discrepancy: Algorithm 1
"""
