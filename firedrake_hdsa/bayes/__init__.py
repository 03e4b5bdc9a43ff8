"""Bayesian inversion for the discrepancy δ(z), on vectors. It knows no tape.

`prior.Prior` is made of a `covariance` in the state, a `metric` in the control and perhaps a
`gain`. Its `hyperparameters` and the `noise` may come from the data. `posterior.Posterior`
conditions it on the runs of a `design`. Its mean is a `discrepancy.Discrepancy`, and a draw is a
`sampling.Sample`.
"""
