"""What a user gives for a run, checked and turned into a `Run`.

result    `RunResult`: a state, with what else the simulator knows
states    A state, from each shape that users give it in
partial   Less than a whole state: values at points, or at other times
transfer  `as_function`: data from another mesh, element or code
door      The way to the optional folder `files`
notes     What was read from each file
slips     Warns of the usual mistakes in a state
probes    A field's values at points, as a matrix
times     The times of the cheap model's readings, and of a run
view      What a run has seen of the state
viewer    Makes that view of a run's values
reader    Sets a run against the cheap model
run       A run as vectors, and the best of several
failures  Runs that gave nothing, and the retreat from them
"""
