"""Any other block, run by pyadjoint's own code on block variables of our own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import ufl
from mpi4py import MPI
from pyadjoint import AdjFloat, Block
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError, raise_interrupt
from ..fields.ensemble import users_code
from ..fields.internals import rewired
from ..fields.vectors import Vector, from_number, read, total, write
from .cache import CacheScope
from .nodes import Linearisation, Node, PerInput, SecondAdjoint, Values
from .symbolic import Terminal, fill, zero_like

NUMERIC = (fd.Function, fd.Cofunction, fd.Constant, float)


def to_vector(comm: MPI.Comm, value: Terminal | float) -> Vector:
    if isinstance(value, fd.Constant):
        return value.values().copy()
    if isinstance(value, (fd.Function, fd.Cofunction)):
        return read(value)
    return from_number(comm, value)


class FallbackNode(Node):
    """One output of ``block``. Dependencies that are not `NUMERIC` are read as they are now."""

    def __init__(self, block: Block, output: BlockVariable, comm: MPI.Comm) -> None:
        numeric = [v for v in block.get_dependencies() if isinstance(v.output, NUMERIC)]
        super().__init__(block, list(dict.fromkeys(numeric)), output)
        self.comm = comm

    @contextmanager
    def running(self, what: str) -> Iterator[None]:
        """The block's code is not ours, and may fail on one rank alone."""
        with users_code(self.comm):
            try:
                yield
            except Exception as error:
                raise_interrupt(error)
                raise HDSAError(
                    f"A {type(self.block).__name__} on the tape failed in its {what} "
                    f"({type(error).__name__}: {error}). Write that step with solve, assemble, "
                    "interpolate or assign, or give the block its tangent and Hessian methods."
                ) from error

    def wrap(
        self, variable: BlockVariable, vector: Vector | None, *, dual: bool = False
    ) -> Terminal | AdjFloat | None:
        like = variable.output
        if vector is None:
            return None
        if isinstance(like, float):
            return AdjFloat(total(self.comm, vector))
        if isinstance(like, fd.Constant):
            return fill(zero_like(like), vector)
        space = like.function_space()
        return write(fd.Function(space.dual() if dual else space), vector)

    def unwrap(self, value: Terminal | float | None) -> Vector | None:
        if value is None or isinstance(value, ufl.ZeroBaseForm):
            return None
        return to_vector(self.comm, value)

    def clone(
        self, values: Values, active: Sequence[int]
    ) -> tuple[Block, list[BlockVariable], BlockVariable]:
        """A copy of the block at ``values``, with its copies of the inputs and the output."""
        dependencies, outputs = self.block.get_dependencies(), self.block.get_outputs()
        own = {variable: BlockVariable(variable.output) for variable in [*dependencies, *outputs]}
        for variable, copy in own.items():
            copy.checkpoint = self.wrap(variable, values.get(variable))
        for variable in [*(self.inputs[i] for i in active), self.output]:
            own[variable].is_control_dependent = own[variable].is_functional_dependency = True
        block = rewired(self.block, [own[v] for v in dependencies], [own[v] for v in outputs])
        return block, [own[v] for v in self.inputs], own[self.output]

    def evaluate(self, values: Values, scope: CacheScope, scratch: CacheScope) -> Vector:
        block, _, output = self.clone({v: values[v] for v in self.inputs}, [])
        with self.running("replay"):
            block.recompute()
        return to_vector(self.comm, output.saved_output)

    def linearise(self, values: Values, active: Sequence[int], scope: CacheScope) -> Linearisation:
        return FallbackLinearisation(self, values, active)


class FallbackLinearisation:
    def __init__(self, node: FallbackNode, values: Values, active: Sequence[int]) -> None:
        self._node, self._values, self._active = node, values, active

    def _results(self, values: Sequence[Terminal | float | None]) -> PerInput:
        # Firedrake's blocks give the number 0 for a vanishing Cofunction.
        return [
            None
            if isinstance(value, (int, float)) and not isinstance(variable.output, float)
            else self._node.unwrap(value)
            for variable, value in zip(self._node.inputs, values)
        ]

    def _seed(self, copies: Sequence[BlockVariable], tangents: PerInput) -> None:
        for copy, tangent in zip(copies, tangents):
            copy.tlm_value = self._node.wrap(copy, tangent)

    def tangent(self, tangents: PerInput) -> Vector | None:
        block, copies, result = self._node.clone(self._values, self._active)
        self._seed(copies, tangents)
        with self._node.running("tangent"):
            block.evaluate_tlm(markings=True)
        return self._node.unwrap(result.tlm_value)

    def adjoint(self, weight: Vector) -> tuple[PerInput, SecondAdjoint]:
        node = self._node
        block, copies, result = node.clone(self._values, self._active)
        result.adj_value = node.wrap(result, weight, dual=True)
        with node.running("adjoint"):
            block.evaluate_adj(markings=True)

        def second(inputs: PerInput, output: Vector | None, change: Vector | None) -> PerInput:
            self._seed([*copies, result], [*inputs, output])
            for copy in copies:
                copy.hessian_value = None
            result.adj_value = node.wrap(result, weight, dual=True)
            seed = 0 * weight if change is None else change
            result.hessian_value = node.wrap(result, seed, dual=True)
            with node.running("Hessian"):
                block.evaluate_hessian(markings=True)
            return self._results([copy.hessian_value for copy in copies])

        return self._results([copy.adj_value for copy in copies]), second
