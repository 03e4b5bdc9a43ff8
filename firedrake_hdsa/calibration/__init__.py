"""Choosing the prior from the runs, and all that this package adds to the paper's.

fitting          From a study's runs to a posterior
automatic        The two posteriors for a user who gives no prior
completion       Fills in what partial runs have not seen
kriging          A field from its values at points
waves            Stand-ins for a smooth random field, which size the error of that
terms            The physics that the cheap equation lacks
hyperparameters  γ, ε, ζ, α and the curvature, from the data
noise            The simulator's noise, from the differences between runs
response         The automatic prior's control metric
gain             The part ρ S̃(z) of the discrepancy
prior            The paper's prior with these additions
posterior        The paper's posterior with these additions
distances        The runs' distances, and the error of an affine δ between them
measured         Adds the runs' own objectives and gradients
metrics          A smoothed or a custom control metric
variance         Evens out the prior's variance
time             Correlates time steps
"""
