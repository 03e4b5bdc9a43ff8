"""What every public call needs besides its job.

reporting   Pauses annotation, logs to PETSc, and shows progress
ensemble    Raises an error on all ranks and members
docstrings  Describes the arguments that several calls share
citation    Gives the paper to Firedrake's citation mechanism
"""
