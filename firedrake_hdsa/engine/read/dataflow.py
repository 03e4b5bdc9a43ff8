"""Which version of each Function every block on a tape read, and which blocks matter."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import firedrake as fd
import ufl
from mpi4py import MPI
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from ...errors import Unsupported
from ...fields.linalg import Parameters
from ...fields.vectors import anywhere, read, space_key
from ...model.recording import (
    Recording,
    Step,
    Valued,
    Values,
    descendants,
    is_mesh,
    outputs,
)
from .. import internals
from ..solve.settings import Settings, solver_arguments
from ..steps.symbolic import Terminal, Untranslatable, split_sum, terminals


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
    comm = source.output.comm
    function, on_tape, recorded, iterate = map(read, items)
    if source.output.block_variable is not source or not anywhere(comm, function != on_tape):
        return False
    is_as_recorded = not anywhere(comm, function != recorded) and anywhere(
        comm, recorded != iterate
    )
    return is_as_recorded or not anywhere(comm, on_tape != iterate)


class DataFlow(Recording):
    """A `Recording` whose ``reads`` include what pyadjoint leaves out.

    Those are the Constants in forms, and the Functions in boundary expressions.

    Attributes
    ----------
    blocks
        Those of the steps.
    untaped
        The variables made here for objects that have none on the tape.
    scheduled
        Whether a checkpoint schedule has discarded some of the values.
    pruned
        Whether ``optimize_tape`` has removed the blocks that the objective does not need.
    repaired
        The given values that an optimiser has overwritten on the tape.
    active
        The variables that depend on the controls, needed or not.
    """

    def __init__(
        self,
        tape: Tape,
        targets: Sequence[BlockVariable],
        controls: Sequence[BlockVariable],
        comm: MPI.Comm,
    ) -> None:
        self.untaped: dict[int, BlockVariable] = {}
        self.active = set(controls)
        self.scheduled = internals.has_checkpoint_schedule(tape)
        self.pruned = internals.is_pruned(tape)
        self._arguments: dict[int, Parameters] = {}
        super().__init__(tape, targets, controls, comm)
        self.blocks = list(dict.fromkeys(step.block for step in self.steps))
        self.repaired = self._aliased() if self.is_replayed else []
        self.given = {variable: read(variable.output) for variable in self.repaired}
        # pyadjoint's replay makes a mesh's own coordinates the value of each step that reads them.
        aliases = outputs(s for s in self.steps if type(s.block) in internals.MESH_BLOCKS)
        changed = [*self.given, *self.replaced, *aliases]
        self._stale = aliases | outputs(descendants(self.steps, changed))

    def with_given(self, values: Values) -> Self:
        other = super().with_given(values)
        other._stale = self._stale | outputs(descendants(self.steps, values))
        return other

    def with_steps(self, new: Sequence[Step], given: Values) -> Self:
        other = super().with_steps(new, given)
        other.blocks = list(dict.fromkeys(step.block for step in other.steps))
        other._arguments = dict(self._arguments)
        return other

    def arguments(self, block: internals.SolveBlock) -> Parameters:
        reused = isinstance(block, internals.ReusedSolveBlock)
        key = id(internals.reused_solver(block) if reused else block)
        if key not in self._arguments:
            self._arguments[key] = solver_arguments(block)
        return self._arguments[key]

    def expressions(self, block: Block) -> list[ufl.BaseForm | Expr | None]:
        """The forms and expressions that a block evaluates."""
        if isinstance(block, internals.AssembleBlock):
            sums = [block.form]
            found = []
        elif isinstance(block, internals.SolveBlock):
            sums = [block.lhs, block.rhs]
            found = list(map(self.arguments(block).get, ("J", "Jp")))
            found += map(boundary_expression, block.bcs)
        else:
            return []
        for expression in sums:
            try:
                found += split_sum(expression)[0]
            except Untranslatable:
                found.append(expression)
        return found

    def _is_one_diagonal_step(self, block: Block) -> bool:
        """Such a solver's result depends on where it starts."""
        if not isinstance(block, internals.SolveBlock):
            return False
        return Settings.of(self.arguments(block)).is_one_diagonal_step

    def _step(self, block: Block, output: BlockVariable, is_solve: bool) -> Step:
        # A later Firedrake may keep all our names, and yet record a solve as another kind of block.
        if is_solve and not isinstance(block, internals.SolveBlock):
            raise Unsupported(f"The fast engine does not know a solve as a {type(block).__name__}.")
        step = super()._step(block, output, is_solve)
        if step.guess is not None and self._is_one_diagonal_step(block):
            step.inputs.append(step.guess)
        return step

    def _find_reads(self) -> dict[Block, dict[int, BlockVariable]]:
        found = {}
        current = {id(v.output): v for v in self.controls if v not in self.producers}
        moving = {id(v.output): v.output for v in self.producers if is_mesh(v)}
        for block in reversed(self.all_blocks) if moving else ():
            first = (v for v in block.get_dependencies() if is_mesh(v) and v not in self.producers)
            current.update((id(v.output), v) for v in first)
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
            if self._is_one_diagonal_step(block) and id(block.func) in current:
                reads[id(block.func)] = current[id(block.func)]
            for expression in self.expressions(block):
                if id(expression) not in mentioned:
                    mentioned[id(expression)] = expression, terminals(expression)
                for item in mentioned[id(expression)][1]:
                    if isinstance(item, fd.Constant) or id(item) not in current:
                        reads[id(item)] = self.untaped.setdefault(id(item), BlockVariable(item))
                    else:
                        reads[id(item)] = current[id(item)]
            # An interpolation reads the mesh as it was last moved, but its block does not say so.
            if moving and isinstance(form := getattr(block, "form", None), ufl.Interpolate):
                for x in extract_type(form.ufl_operands[0], ufl.SpatialCoordinate):
                    mesh = id(extract_unique_domain(x))
                    if mesh in moving and mesh in current:
                        reads[mesh] = current[mesh]
            found[block] = reads
            if not self.active.isdisjoint(reads.values()):
                self.active.update(block.get_outputs())
            current.update((id(v.output), v) for v in block.get_outputs())
        return found

    def _aliased(self) -> list[BlockVariable]:
        """After ``z.assign(prior)``, the tape holds one copy of both, and ROL iterates in it."""
        found = []
        for control in self.controls:
            block = self.producers.get(control)
            while type(block) is internals.AssignBlock and block.expr is None:
                variable = block.get_dependencies()[0]
                block = self.producers.get(variable)
                if _was_iterated_in(variable, control):
                    found.append(variable)
        return found

    @cached_property
    def lost(self) -> list[BlockVariable]:
        """The Functions that only a boundary expression had read before they were changed."""
        changed = {id(variable.output) for variable in self.producers}
        needed = set(self.inputs)
        untaped = (v for key, v in self.untaped.items() if key in changed and v in needed)
        return [variable for variable in untaped if isinstance(variable.output, fd.Function)]

    def _is_discarded(self, variable: BlockVariable) -> bool:
        if self.scheduled:
            return not internals.is_own_value(variable.checkpoint)
        # pyadjoint saves a Function only once a block of its own reads it.
        return variable.checkpoint is None and isinstance(variable.output, fd.Function)

    def needs_replay(self, variable: BlockVariable) -> bool:
        """Whether a result has to be computed again, because the tape's is lost or out of date."""
        return (
            (self._is_discarded(variable) or variable in self._stale)
            and variable in self.producers
            and variable not in self.given
            and isinstance(variable.output, Valued)
        )

    def is_stored(self, variable: BlockVariable) -> bool:
        return variable.checkpoint is not None and not self._is_discarded(variable)

    def is_active(self, block: Block) -> bool:
        return not self.active.isdisjoint(self.reads[block].values())
