"""pyadjoint's and Firedrake's wrappers of a ``ReducedFunctional``, and what each one adds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from ..errors import HDSAError, positive
from ..fields import internals
from ..fields.vectors import from_number, total
from .cache import CacheScope, OperatorCache
from .dataflow import DataFlow
from .sweeps import Sweeps, evaluate
from .translate import translate


@dataclass(frozen=True)
class Unwrapped:
    """The objective is ``sign`` times the ``gather``, or the sum, of each member's ``local``."""

    local: ReducedFunctional
    sign: float = 1.0
    members: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    gather: ReducedFunctional | None = None
    transformed: internals.L2TransformedFunctional | None = None
    takes_arrays: bool = False


def unwrap(Jhat: object) -> Unwrapped:
    if isinstance(Jhat, ReducedFunctionalNumPy):
        return replace(unwrap(Jhat.rf), takes_arrays=True)
    if isinstance(Jhat, internals.L2TransformedFunctional):
        return replace(unwrap(internals.untransformed(Jhat)), transformed=Jhat)
    if isinstance(Jhat, internals.EnsembleReducedFunctional):
        members = Jhat.ensemble.ensemble_comm
        if not Jhat.scatter_control and members.size > 1:
            raise HDSAError(
                "With scatter_control=False, each member has a control of its own. Correct each "
                "by itself: pass Jhat.local_reduced_functional."
            )
        local = unwrap(Jhat.local_reduced_functional)
        return replace(local, members=members, gather=Jhat.gather_functional)
    if not isinstance(Jhat, ReducedFunctional):
        raise HDSAError(
            "Jhat must be a ReducedFunctional, one of pyadjoint's or Firedrake's wrappers of it, "
            f"or a MinimizationProblem, but it is a {type(Jhat).__name__}."
        )
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise HDSAError("Complex builds of Firedrake are not supported. Use a real build.")
    if not isinstance(Jhat.functional, float):
        raise HDSAError("The objective must be a number: pass the result of assemble(... * dx).")
    positive(abs(Jhat.scale), "The size of Jhat.scale")
    return Unwrapped(Jhat)


class Combination:
    """φ(J_1, …, J_n): the objective, from the number on each member's tape."""

    def __init__(self, functional: Unwrapped, comm: MPI.Comm) -> None:
        self._comm, self._members, self._sign = comm, functional.members, functional.sign
        self._scale, self._gather = float(functional.local.scale), functional.gather
        if self._gather is not None:
            self._inputs = [control.block_variable for control in self._gather.controls]
            self._output = self._gather.functional.block_variable
            self._graph = translate(
                DataFlow(self._gather.tape, self._output, self._inputs, []), comm
            )
            self._cache = OperatorCache(comm, None)

    def __call__(self, number: float) -> tuple[float, float, Callable[[float], float] | None]:
        """φ, its derivative by this member's number, and how that changes as the numbers do."""
        if self._gather is None:
            weight = self._sign * self._scale
            return self._members.allreduce(weight * number), weight, None
        comm, graph, scope = self._comm, self._graph, CacheScope(self._cache)
        own, factor = self._inputs[self._members.rank], self._sign * float(self._gather.scale)

        def gathered(local: float) -> dict:
            numbers = self._members.allgather(self._scale * local)
            return {v: from_number(comm, n) for v, n in zip(self._inputs, numbers)}

        def own_part(adjoints: dict) -> float:
            return self._scale * total(comm, adjoints.get(own, np.zeros(0)))

        values = evaluate(graph.nodes, {**graph.constants, **gathered(number)}, scope)
        sweeps = Sweeps(graph.nodes, values, graph.active, scope)
        adjoints, seconds = sweeps.adjoint({self._output: from_number(comm, factor)})

        def change(tangent: float) -> float:
            return own_part(sweeps.second(seconds, sweeps.tangent(gathered(tangent)), {}))

        return factor * total(comm, values[self._output]), own_part(adjoints), change
