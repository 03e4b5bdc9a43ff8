"""Several runs of the simulator, each chosen from those before it.

loop        Holds the runs so far, and recommends a control
planner     Says where to run next
simulator   Calls the user's simulator, and takes in its output
refinement  `Refinement`: the loop's result
chart       Its figure
folder      Keeps runs on disk
stored      The files of one run's Functions
extras      The files of a partial or a failed run
outputs     The files of what the simulator returned
queue       `RunFolder`: that folder, for scripts that each do one step
launch      `launch`: starts another code
"""
