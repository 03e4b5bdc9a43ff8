"""The low-fidelity problem, linearised at its optimum, and how a discrepancy moves that optimum.

`problem.LinearisedProblem` holds it, and sets runs against the cheap model. `update` has the linear
update and re-optimisation. They rest on `hessian`, the quadratic model in `step`, the `corrected`
objective, `bounds`, and TAO in `optimiser`. `automatic` makes the posterior if the user does not.
"""
