"""Bayesian inversion for the discrepancy δ(z), on vectors. It knows no tape.

`prior.Prior` is made of a `covariance` in the state and a `metric` in the control, with
`hyperparameters` that may come from the data. `posterior.Posterior` conditions it on runs. Its mean
is an `affine.AffineMap`, and a draw from either is a `sampling.Sample`.
"""
