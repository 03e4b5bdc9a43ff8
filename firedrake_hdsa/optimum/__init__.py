"""The low-fidelity problem, linearised at its optimum, and how a discrepancy moves that optimum.

`problem.LinearisedProblem` holds it, and sets runs against the cheap model. `update` has the linear
update, and `reoptimize` minimises the `corrected` objective. They rest on `hessian` with
`conjugate` gradients, `damping`, the quadratic model in `step`, and TAO in `optimiser`.
`bounds` and `constraints` make the `feasible` set, which `lagrangian` enforces. `automatic` makes
the posterior if the user does not, in the metric of `response`. `samples`, `prediction` and
`diagnosis` say how far to trust the result.
"""
