"""Refusals for scripts whose tape visibly differs from what they computed."""

import firedrake as fd
import ufl
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder
from ufl.algorithms.analysis import extract_type

from ..errors import HDSAError
from ..fields import internals
from ..fields.vectors import anywhere, read
from .dataflow import DataFlow, expressions


def audit(flow: DataFlow) -> None:
    _untaped_values(flow)
    _aliases(flow)
    _applied_conditions(flow)
    _frozen_numbers(flow)


def _untaped_values(flow: DataFlow) -> None:
    """An object that the tape reads as it is now must have had that value all along."""
    needed, read_so_far = set(flow.blocks), set()
    active_objects: set[int] = set()
    for block in flow.all_blocks:
        if block in needed:
            untaped = {key for key, v in flow.reads[block].items() if v is flow.untaped.get(key)}
            read_so_far |= untaped
            if untaped & active_objects:
                raise HDSAError(
                    "A Constant is assigned a value that depends on the control, and a form reads "
                    "it. The tape does not follow Constants: use a Function in the R space."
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
                    "time loop. Jhat replays every step with the last value, so its optimum is "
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


def _frozen_numbers(flow: DataFlow) -> None:
    """An assembled number that is put into a form becomes a literal there."""
    numbers = {abs(v.output) for v in flow.active if isinstance(v.output, float)}
    # Only a number with many digits cannot have been typed by chance.
    numbers = {number for number in numbers if float(f"{number:.9g}") != number}
    seen: dict[int, object] = {}
    for block in flow.blocks:
        for expression in expressions(block):
            if id(expression) in seen or not isinstance(expression, (ufl.Form, ufl.core.expr.Expr)):
                continue
            seen[id(expression)] = expression
            literals = extract_type(expression, ufl.classes.FloatValue)
            if not numbers.isdisjoint(abs(float(literal)) for literal in literals):
                raise HDSAError(
                    "An assembled number that depends on the control is used inside a form, where "
                    "the tape takes it for a constant. Assign it to a Function in the R space, "
                    "and use that in the form. If it is meant to stay fixed, assemble it with "
                    "annotation off."
                )
