"""A tape as a graph: which step made each value, and from which others.

A pyadjoint block variable names one version of one Function or number. Nothing here writes to it.
"""

import copy
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import Block, Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from ..errors import HDSAError
from ..fields.internals import equation_of, get_solve_blocks, restored, scheduled_checkpoints
from ..fields.vectors import Vector, anywhere, from_number, read

Values: TypeAlias = dict[BlockVariable, Vector]
Numeric: TypeAlias = fd.Function | fd.Cofunction | fd.Constant | float
Valued: TypeAlias = Numeric | fd.MeshGeometry  # a mesh's value is that of its coordinates
FIELDS = fd.Function, fd.Cofunction


def to_vector(comm: MPI.Comm, value: Valued) -> Vector:
    if isinstance(value, fd.MeshGeometry):
        return read(value.coordinates)
    if isinstance(value, fd.Constant):
        return value.values().copy()
    if isinstance(value, FIELDS):
        return read(value)
    return from_number(comm, value)


def is_mesh(variable: BlockVariable) -> bool:
    return isinstance(variable.output, fd.MeshGeometry)


class Link(Protocol):
    """``output`` is a function of ``inputs``. A ``guess`` only starts an iteration."""

    inputs: list[BlockVariable]
    output: BlockVariable
    guess: BlockVariable | None


Linked = TypeVar("Linked", bound=Link)


@dataclass(eq=False)
class Step:
    """The `Link` from a block's dependencies to one of its outputs. A projection is no solve."""

    block: Block
    inputs: list[BlockVariable]
    output: BlockVariable
    guess: BlockVariable | None
    is_solve: bool

    @property
    def is_assembled_number(self) -> bool:
        is_integral = any(isinstance(v.output, (*FIELDS, fd.MeshGeometry)) for v in self.inputs)
        return is_integral and isinstance(self.output.output, float)

    @property
    def name(self) -> str:
        """The result, as the user would know it."""
        if isinstance(self.output.output, FIELDS):
            return str(self.output.output.name())
        names = [v.output.name() for v in self.inputs if isinstance(v.output, FIELDS)]
        return f"the number made from {', '.join(names) or 'other numbers'}"


def descendants(steps: Sequence[Linked], sources: Iterable[BlockVariable]) -> list[Linked]:
    """The steps that depend on ``sources``, in order."""
    reached = set(sources)
    found = []
    for step in steps:
        if not reached.isdisjoint(step.inputs):
            found.append(step)
            reached.add(step.output)
    return found


def ancestors(
    steps: Sequence[Linked],
    targets: Iterable[BlockVariable],
    given: Container[BlockVariable] = (),
    *,
    guesses: bool = False,
) -> list[Linked]:
    """The steps that ``targets`` need, in order, when some variables are ``given``."""
    wanted = set(targets)
    found = []
    for step in reversed(steps):
        if step.output in wanted and step.output not in given:
            found.append(step)
            wanted.update(step.inputs)
            if guesses and step.guess is not None:
                wanted.add(step.guess)
    return found[::-1]


def outputs(steps: Iterable[Link]) -> set[BlockVariable]:
    return {step.output for step in steps}


class Recording:
    """The part of a tape that leads to the ``targets``: the objective, and then any limits.

    Attributes
    ----------
    all_blocks
        Every block up to the last target's.
    producers
        The block that made each variable.
    reads
        For each block, the variable behind the ``id`` of each object that it read.
    steps
        Those that the targets need, in order.
    given
        Values that stand in for those on the tape.
    is_replayed
        Whether the tape has been evaluated since the script ran.
    """

    def __init__(
        self,
        tape: Tape,
        targets: Sequence[BlockVariable],
        controls: Sequence[BlockVariable],
        comm: MPI.Comm,
    ) -> None:
        # A block that makes no new value only looks on, as one that writes diagnostics does.
        blocks = [
            block
            for block in tape.get_blocks()
            if not set(block.get_outputs()).issubset(block.get_dependencies())
        ]
        if not blocks:
            raise HDSAError(
                "The tape is empty. Call continue_annotation() before the script solves and "
                "assembles the objective, and do not clear the tape before this call."
            )
        self.producers = {variable: block for block in blocks for variable in block.get_outputs()}
        if targets[0] not in self.producers:
            raise HDSAError(
                "The objective is not on Jhat's tape. Assemble it while annotation is on, and do "
                "not convert it with float()."
            )
        if not all(target in self.producers for target in targets):
            raise HDSAError(
                "A TapedConstraint's functional is not on Jhat's tape. Assemble it on that tape "
                "while annotation is on, and do not call optimize_tape."
            )
        self.targets = list(targets)
        self.controls = list(controls)
        self.comm = comm
        self.is_replayed = tape.recompute_count > 0
        self.all_blocks = blocks[: max(blocks.index(self.producers[v]) for v in targets) + 1]
        self.given: Values = {}
        self._set_aside = scheduled_checkpoints(tape)
        self.reads = self._find_reads()
        with set_working_tape(tape):
            solves = set(get_solve_blocks())
        steps = [
            self._step(block, output, block in solves)
            for block in self.all_blocks
            for output in block.get_outputs()
        ]
        self.steps = ancestors(steps, targets, set(controls), guesses=True)

    def _find_reads(self) -> dict[Block, dict[int, BlockVariable]]:
        found = {}
        meshes: dict[int, BlockVariable] = {}
        for block in self.all_blocks:
            found[block] = {id(variable.output): variable for variable in block.get_dependencies()}
            # An interpolation sees the mesh as it was last moved, though its block does not say so.
            if isinstance(getattr(block, "form", None), ufl.Interpolate):
                found[block].update(meshes)
            meshes.update((id(v.output), v) for v in block.get_outputs() if is_mesh(v))
        return found

    def _step(self, block: Block, output: BlockVariable, is_solve: bool) -> Step:
        reads = dict(self.reads[block])
        equation = equation_of(block) if is_solve else None
        guess = None
        # A residual reads the Function that is solved for as its unknown, not as data.
        if equation is not None and len(equation.lhs.arguments()) == 1:
            guess = reads.pop(id(output.output), None)
        return Step(block, list(reads.values()), output, guess, is_solve)

    @cached_property
    def inputs(self) -> list[BlockVariable]:
        """All that the steps read, each once."""
        reads = (self.reads[step.block].values() for step in self.steps)
        return list(dict.fromkeys(variable for read_by_one in reads for variable in read_by_one))

    @cached_property
    def replaced(self) -> list[BlockVariable]:
        """The given Functions whose copy on the tape is no longer the one that the script read.

        ``Control.update`` and every optimiser put a new copy there. Firedrake numbers Functions as
        they are made, so such a copy is known by being younger than the result of a later solve.
        A ``Placeholder`` that has been set counts too.
        """
        oldest = np.inf
        found: dict[BlockVariable, None] = {}
        for step in reversed(self.steps):
            if step.is_solve and isinstance(step.output.checkpoint, fd.Function):
                oldest = min(oldest, step.output.checkpoint.count())
            for variable in step.inputs:
                is_given = variable not in self.producers or variable in self.controls
                if is_given and isinstance(variable.checkpoint, fd.Function):
                    if variable.checkpoint.count() > oldest:
                        found[variable] = None
                if isinstance(variable, Placeholder) and variable.linked_bv is not None:
                    found[variable] = None
        return list(found)

    @cached_property
    def _owners(self) -> dict[int, tuple[fd.Function, int]]:
        """For the data of each field on the tape, the oldest Function that has it, and where."""
        objects = {id(v.output): v.output for v in [*self.inputs, *self.producers]}
        functions = [item for item in objects.values() if isinstance(item, fd.Function)]
        youngest_first = sorted(functions, key=lambda function: -function.count())
        return {id(data): (f, i) for f in youngest_first for i, data in enumerate(f.dat)}

    def whole_of(self, function: fd.Function) -> tuple[fd.Function, int | None]:
        """``(w, i)`` if ``function`` is ``w.subfunctions[i]``, and else ``(function, None)``."""
        whole, field = self._owners.get(id(function.dat), (function, None))
        return (whole, field) if whole.count() < function.count() else (function, None)

    def with_given(self, values: Values) -> Self:
        other = copy.copy(self)
        other.given = {**self.given, **values}
        return other

    def with_steps(self, new: Sequence[Step], given: Values) -> Self:
        """With ``new`` steps in place of those that give the same results, and their own inputs."""
        other = copy.copy(self)
        vars(other).pop("inputs", None)
        by_output = {step.output: step for step in new}
        other.steps = [by_output.get(step.output, step) for step in self.steps]
        other.given = {**self.given, **given}
        other.reads = dict(self.reads)
        for step in new:
            variables = filter(None, [*step.inputs, step.guess])
            other.reads[step.block] = {id(variable.output): variable for variable in variables}
        return other

    def _saved(self, variable: BlockVariable) -> Numeric:
        if variable.checkpoint is None and variable in self._set_aside:
            return restored(variable, self._set_aside[variable])
        if is_mesh(variable) and isinstance(variable.checkpoint, fd.Function):
            return variable.checkpoint  # to ask for its saved output would move the mesh
        return variable.saved_output

    def value(self, variable: BlockVariable) -> Vector:
        """The value that the tape has now."""
        if variable in self.given:
            return self.given[variable]
        like = variable.output
        value = self._saved(variable)
        # After f.assign(r), the tape keeps the number r itself.
        if isinstance(like, fd.Function):
            if not isinstance(value, fd.Function) or value.ufl_element() != like.ufl_element():
                value = fd.Function(like.function_space()).assign(value)
        return to_vector(self.comm, value)

    def is_stored(self, variable: BlockVariable) -> bool:
        """Whether the tape has a value of a step's result. A checkpoint schedule discards some."""
        return isinstance(variable.checkpoint, (*FIELDS, float))

    @cached_property
    def moved_meshes(self) -> dict[fd.MeshGeometry, BlockVariable]:
        """For each mesh that the steps see in another place than it is now, its last version."""
        controlled = outputs(descendants(self.steps, self.controls))
        last = {step.output.output: step.output for step in self.steps if is_mesh(step.output)}
        found = {}
        for variable in filter(is_mesh, self.inputs):
            mesh = variable.output
            is_elsewhere = isinstance(variable.checkpoint, fd.Function) and anywhere(
                mesh.comm, read(variable.checkpoint) != read(mesh.coordinates)
            )
            if is_elsewhere and mesh not in last:
                raise HDSAError(
                    "The mesh moves, but not on the tape: it is no longer where it was recorded. "
                    "Move it by mesh.coordinates.assign with annotation on, and record again."
                )
            if is_elsewhere or variable in controlled:
                found[mesh] = last[mesh]
        return found

    def require_fixed_placeholders(self) -> None:
        """pyadjoint passes no derivative through one, which is harmless only in a guess."""
        changing = {*self.controls, *outputs(descendants(self.steps, self.controls))}
        for step in ancestors(self.steps, self.targets):
            if any(isinstance(v, Placeholder) and v.linked_bv in changing for v in step.inputs):
                raise HDSAError(
                    f"A Placeholder that {step.name} is made from is set to a value that depends "
                    "on the control. Jhat's gradient leaves that out. Use the value itself."
                )
