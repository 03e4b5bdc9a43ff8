"""Refusals for scripts whose tape visibly differs from what they computed."""

import firedrake as fd
from mpi4py import MPI
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from ..errors import HDSAError, warn
from ..fields import internals
from ..fields.vectors import anywhere, read
from .dataflow import DataFlow
from .frozen import (
    require_no_frozen_numbers,
    require_no_untaped_copies,
    warn_of_unknown_numbers,
    warn_of_unknown_origins,
)


def audit(flow: DataFlow, comm: MPI.Comm) -> None:
    _untaped_values(flow)
    _aliases(flow)
    _applied_conditions(flow)
    require_no_frozen_numbers(flow)
    require_no_untaped_copies(flow, comm)
    if flow.pruned:
        warn_of_unknown_origins(flow, comm)
        warn_of_unknown_numbers(flow)
    needed = {v for block in flow.blocks for v in flow.reads[block].values()}
    for name in (function.name() for v, function in flow.repaired.items() if v in needed):
        warn(
            f"The control was assigned from {name}, and the tape's copy of {name} has changed "
            "since: ROL iterates in the data that the two share. So your optimiser saw a wrong "
            f"objective. The right {name} is used here. To avoid this, interpolate, not assign."
        )


def _untaped_values(flow: DataFlow) -> None:
    """An object that the tape reads as it is now must have had that value all along."""
    needed, read_so_far = set(flow.blocks), set()
    active_objects: set[int] = set()
    for block in flow.all_blocks:
        if block in needed:
            untaped = {key for key, v in flow.reads[block].items() if v is flow.untaped.get(key)}
            read_so_far |= untaped
            if untaped & active_objects:
                name = flow.untaped[min(untaped & active_objects)].output.name
                raise HDSAError(
                    "A Constant is assigned a value that depends on the control, and a form reads "
                    f"it: {name}. The tape does not follow it: use a Function in the R space."
                )
            if any(isinstance(v, Placeholder) for v in flow.reads[block].values()):
                raise HDSAError("Placeholders are not supported. Use a plain Function instead.")
        for variable in block.get_outputs():
            if variable in flow.active:
                active_objects.add(id(variable.output))
            if id(variable.output) not in read_so_far:
                continue
            if isinstance(variable.output, fd.Constant):
                raise HDSAError(
                    "A Constant is assigned after a form has read it, as with t.assign(...) in a "
                    f"time loop: {variable.output.name}. "
                    "Jhat replays every step with the last value, so its optimum is "
                    "wrong too. Use t = Function(FunctionSpace(mesh, 'R', 0)), and optimise again."
                )
            raise HDSAError(
                f"{variable.output.name()} changes after a DirichletBC expression has read it, "
                "and the tape lacks its earlier value. Interpolate the expression into a Function "
                "at each step, and give that Function to DirichletBC."
            )


def require_fixed_meshes(flow: DataFlow) -> None:
    variables = dict.fromkeys(v for block in flow.blocks for v in flow.reads[block].values())
    for variable in variables:
        mesh, recorded = variable.output, variable.checkpoint
        if not isinstance(mesh, fd.MeshGeometry):
            continue
        moved = isinstance(recorded, fd.Function) and anywhere(
            mesh.comm, read(recorded) != read(mesh.coordinates)
        )
        if moved or variable in flow.active:
            raise HDSAError(
                "The mesh moves on the tape, or has moved since. Shape controls and moving meshes "
                "are not supported: pull the equations back to a fixed mesh."
            )


def _aliases(flow: DataFlow) -> None:
    """The tape does not link a vector component, or a field in a DirichletBC, to its Function."""

    def storage(function: fd.Function) -> list[int]:
        viewed = internals.viewed_data(function)
        return [id(dat) for dat in (function.dat if viewed is None else [viewed])]

    needed, active = set(flow.blocks), flow.active
    writers: dict[int, BlockVariable] = {key: v for v in flow.controls for key in storage(v.output)}
    for block in flow.all_blocks:
        for variable in flow.reads[block].values() if block in needed else ():
            function = variable.output
            if not isinstance(function, fd.Function):
                continue
            for writer in (writers[key] for key in storage(function) if key in writers):
                if writer.output is function:
                    continue
                computed = variable in active and variable not in flow.controls
                views = any(internals.viewed_data(v.output) is not None for v in (writer, variable))
                if (writer in active and (views or variable not in active)) or (views and computed):
                    if not isinstance(block, internals.MergeBlock):
                        raise HDSAError(
                            f"{function.name()} shares its data with {writer.output.name()}, as "
                            "u.sub(i) does with a vector u, and the tape does not link the two. "
                            "Write u[i] or split(u) in forms, and set components with "
                            "u.interpolate(as_vector(...))."
                        )
        for variable in block.get_outputs():
            if isinstance(variable.output, fd.Function):
                writers.update(dict.fromkeys(storage(variable.output), variable))


def _applied_conditions(flow: DataFlow) -> None:
    """``bc.apply(u)`` leaves a mark on ``u``. It is harmless only on a solve's initial guess."""
    solves = [block for block in flow.blocks if isinstance(block, internals.SolveBlock)]
    solved = {id(block.get_outputs()[0].output) for block in solves}
    for block in filter(flow.is_active, flow.blocks):
        for function in (variable.output for variable in block.get_outputs()):
            marked = isinstance(function, fd.Function) and vars(function).get("bcs")
            if marked and id(function) not in solved:
                raise HDSAError(
                    f"bc.apply was called on {function.name()}, and the tape does not record it. "
                    "Pass the condition to solve or project, or multiply by a mask Function."
                )
