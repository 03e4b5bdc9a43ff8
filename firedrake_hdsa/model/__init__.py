"""The user's tape as two functions: the cheap model u = S̃(z), and the objective J(u, z).

objective   `Model`, `Point` and `Derivatives`: what the later folders use
protocol    What those need of an engine
plain       The engine that runs pyadjoint's own sweeps
blocks      Runs pyadjoint's blocks on values of ours
recording   Which step of the tape made which value
cut         Finds the state among those values
timesteps   Which solves are further time steps of a state
equations   The state's equations, and a tape with terms added to them
branch      A part of the tape that needs no state
shapes      Controls that move a mesh
wrappers    What the wrappers of a ``ReducedFunctional`` add
controls    Controls as the user holds them
correction  What is added to the state and to the objective
corrected   The objective with such a correction
functional  That objective as a ``ReducedFunctional``
"""
