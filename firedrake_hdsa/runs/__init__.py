"""What a user gives for a run, checked and turned into a `Run`.

result    `RunResult`: a state, with what else the simulator knows
states    A state, from each shape that users give it in
transfer  `as_function`: data from another mesh, element or code
door      The way to the optional folder `files`
slips     Warns of the usual mistakes in a state
reader    Sets a run against the cheap model
run       A run as vectors, and the best of several
"""
