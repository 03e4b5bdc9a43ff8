"""Which version of each Function every block on a tape read, and which blocks matter."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import ufl
from mpi4py import MPI
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from ufl.core.expr import Expr

from ..errors import HDSAError
from ..fields import internals
from ..fields.linalg import Parameters
from ..fields.vectors import Vector, anywhere, read, space_key
from .fallback import NUMERIC, to_vector
from .settings import Settings, solver_arguments
from .symbolic import Terminal, Unsupported, split_sum, terminals


def boundary_expression(bc: fd.DirichletBC) -> Expr:
    data = internals.boundary_data(bc)
    return ufl.as_tensor(data) if isinstance(data, (list, tuple)) else data


def _was_iterated_in(source: BlockVariable, control: BlockVariable) -> bool:
    """Whether the tape's copy of ``source`` has changed, rather than the user's Function."""
    items = source.output, source.saved_output, control.output, control.saved_output
    if not all(isinstance(item, fd.Function) for item in items):
        return False
    if len({space_key(item.function_space()) for item in items}) > 1:
        return False
    comm, (function, on_tape, recorded, iterate) = items[0].comm, map(read, items)
    if source.output.block_variable is not source or not anywhere(comm, function != on_tape):
        return False
    is_as_recorded = not anywhere(comm, function != recorded) and anywhere(
        comm, recorded != iterate
    )
    return is_as_recorded or not anywhere(comm, on_tape != iterate)


class DataFlow:
    """The part of a tape that leads to the objective.

    Attributes
    ----------
    blocks
        The blocks that the objective needs, in order.
    all_blocks
        Every block up to the objective's.
    producers
        The block that made each variable.
    reads
        For each block, the variable behind the ``id`` of each object that it read. This includes
        what pyadjoint leaves out: Constants in forms, and Functions in boundary expressions.
    untaped
        The variables made here for objects that have none on the tape.
    scheduled
        Whether a checkpoint schedule has discarded some of the values.
    pruned
        Whether ``optimize_tape`` has removed the blocks that the objective does not need.
    repaired
        The given values that an optimiser has overwritten on the tape, and their Functions.
    active
        The variables that depend on the controls or on ``pinned``.
    """

    def __init__(
        self,
        tape: Tape,
        objective: BlockVariable,
        controls: Sequence[BlockVariable],
        pinned: Iterable[BlockVariable],
    ) -> None:
        blocks = list(tape.get_blocks())
        if not blocks:
            raise HDSAError(
                "The tape is empty. Call continue_annotation() before the script solves and "
                "assembles the objective, and do not clear the tape before this call."
            )
        self.producers = {v: block for block in blocks for v in block.get_outputs()}
        if objective not in self.producers:
            raise HDSAError(
                "The objective is not on Jhat's tape. Assemble it while annotation is on, and do "
                "not convert it with float()."
            )
        self.objective, self.controls = objective, list(controls)
        self.all_blocks = blocks[: blocks.index(self.producers[objective]) + 1]
        self.reads: dict[Block, dict[int, BlockVariable]] = {}
        self.untaped: dict[int, BlockVariable] = {}
        self.active = {*controls, *pinned}
        self.scheduled = internals.has_checkpoint_schedule(tape)
        self.pruned = internals.is_pruned(tape)
        self._set_aside = internals.scheduled_checkpoints(tape)
        self._arguments: dict[int, Parameters] = {}
        self._follow_versions()
        self.repaired: dict[BlockVariable, fd.Function] = {}
        self._spoiled: set[BlockVariable] = set()
        if tape.recompute_count:
            self._undo_aliasing()
        needed, self.blocks = {objective}, []
        for block in reversed(self.all_blocks):
            if any(v in needed and v not in controls for v in block.get_outputs()):
                self.blocks.append(block)
                needed.update(self.reads[block].values())
        self.blocks.reverse()

    def arguments(self, block: internals.SolveBlock) -> Parameters:
        reused = isinstance(block, internals.ReusedSolveBlock)
        key = id(internals.reused_solver(block) if reused else block)
        if key not in self._arguments:
            self._arguments[key] = solver_arguments(block)
        return self._arguments[key]

    def expressions(self, block: Block) -> list[ufl.BaseForm | Expr | None]:
        """The forms and expressions that a block evaluates."""
        if isinstance(block, internals.AssembleBlock):
            sums, found = [block.form], []
        elif isinstance(block, internals.SolveBlock):
            sums, found = [block.lhs, block.rhs], list(map(self.arguments(block).get, ("J", "Jp")))
            found += map(boundary_expression, block.bcs)
        else:
            return []
        for expression in sums:
            try:
                found += split_sum(expression)[0]
            except Unsupported:
                found.append(expression)
        return found

    def _follow_versions(self) -> None:
        current = {id(v.output): v for v in self.controls if v not in self.producers}
        mentioned: dict[int, tuple[object, list[Terminal]]] = {}
        for block in self.all_blocks:
            dependencies = block.get_dependencies()
            reads = {
                id(v.output): v for v in dependencies if not isinstance(v.output, fd.DirichletBC)
            }
            # A condition knows the version of its data, even once its own block has been pruned.
            data = [v.checkpoint for v in dependencies if isinstance(v.checkpoint, BlockVariable)]
            current.update((id(v.output), v) for v in data if isinstance(v.output, fd.Function))
            current.update(reads)
            if isinstance(block, internals.SolveBlock) and id(block.func) in current:
                if Settings.of(self.arguments(block)).is_one_diagonal_step:  # it starts from there
                    reads[id(block.func)] = current[id(block.func)]
            for expression in self.expressions(block):
                if id(expression) not in mentioned:
                    mentioned[id(expression)] = expression, terminals(expression)
                for item in mentioned[id(expression)][1]:
                    if isinstance(item, fd.Constant) or id(item) not in current:
                        reads[id(item)] = self.untaped.setdefault(id(item), BlockVariable(item))
                    else:
                        reads[id(item)] = current[id(item)]
            self.reads[block] = reads
            if self.is_active(block):
                self.active.update(block.get_outputs())
            current.update((id(v.output), v) for v in block.get_outputs())

    def _undo_aliasing(self) -> None:
        """After ``z.assign(prior)``, the tape holds one copy of both, and ROL iterates in it."""
        for control in self.controls:
            block = self.producers.get(control)
            while type(block) is internals.AssignBlock and block.expr is None:
                variable = block.get_dependencies()[0]
                block = self.producers.get(variable)
                if _was_iterated_in(variable, control):
                    self.repaired[variable] = variable.output
        self._spoiled = set(self.repaired)
        for block in self.all_blocks:
            if not self._spoiled.isdisjoint(self.reads[block].values()):
                self._spoiled.update(block.get_outputs())

    def is_discarded(self, variable: BlockVariable) -> bool:
        """Whether a value has to be computed again, because the tape's may be lost or spoiled."""
        if self.scheduled:
            lost = not internals.is_own_value(variable.checkpoint)
        else:  # pyadjoint saves a Function only once a block of its own reads it
            lost = variable.checkpoint is None and isinstance(variable.output, fd.Function)
        return (
            (lost or variable in self._spoiled)
            and variable in self.producers
            and variable not in self.repaired
            and isinstance(variable.output, NUMERIC)
        )

    def value(self, variable: BlockVariable, comm: MPI.Comm) -> Vector:
        """The value on the tape. After ``f.assign(r)``, that is the R-space Function itself."""
        like, value = variable.output, self.repaired.get(variable, variable.saved_output)
        if variable.checkpoint is None and variable in self._set_aside:
            value = internals.restored(variable, self._set_aside[variable])
        if isinstance(like, fd.Function) and (
            not isinstance(value, fd.Function) or value.ufl_element() != like.ufl_element()
        ):
            value = fd.Function(like.function_space()).assign(value)
        return to_vector(comm, value)

    def is_active(self, block: Block) -> bool:
        return not self.active.isdisjoint(self.reads[block].values())
