"""The expensive model's output, brought into the problem's own spaces, and a control for its input.

`transfer` offers `as_function`. `opening` tells the kinds of output apart: `meshes`, `labelled`
arrays and `checkpoints` each give a `source`, from which one field is picked as `samples`. Those
reach our `nodes` through `cells`, or as `points` by `stencils` and `neighbours`, never across
`walls`; `functions` come through Firedrake. `states` and `controls` read one run, `slips` doubts
it, and `export` offers `write_control`. `extras` imports the optional packages.
"""
