"""The expensive model's output, brought into the problem's own spaces.

`transfer` offers `as_function`, for other meshes and elements, and `scattered` interpolates bare
points for it. `states` reads the state of one run, field by field, and `controls` its control.
"""
