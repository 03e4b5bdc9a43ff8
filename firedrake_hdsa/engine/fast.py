"""The fast `Engine`: sweeps over the tape's steps, with exact second derivatives."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cached_property
from typing import cast

from pyadjoint.block_variable import BlockVariable

from ..checks.replay import NEGLIGIBLE_GAP
from ..errors import HDSAError
from ..fields.vectors import Vector, from_number, largest, norm, total
from ..model.cut import Cut
from ..model.protocol import Allowance, Change, Evidence, Recorder, Replay
from ..model.recording import Recording, Values, ancestors
from .audit import mismatch
from .memory.cache import CacheScope, OperatorCache
from .memory.segments import within
from .read.dataflow import DataFlow
from .read.translate import translate
from .solve.solves import SolveNode
from .steps.nodes import Node, SecondAdjoint
from .steps.sweeps import Sweeps, evaluate


class FastEngine:
    """A private copy of the computation on a tape.

    Attributes
    ----------
    nodes
        All steps from the controls to the objective.
    replayed, differentiated
        Those up to the cut, with and without the ones that only give a guess. A loop that exceeds
        the memory budget is in segments here.
    objective
        Those after the cut.
    """

    accuracy = 0.0

    def __init__(
        self, flow: DataFlow, cut: Cut, memory: float, cache: OperatorCache | None = None
    ) -> None:
        self.flow = flow
        self.cut = cut
        self.comm = flow.comm
        self._memory = memory
        self.cache = cache or OperatorCache(self.comm, memory, flow.moved_meshes)
        self._motion = CacheScope(self.cache)
        with self.cache.meshes_kept():
            graph = translate(flow, cut.active)
        self.nodes = graph.nodes
        self.constants = graph.constants
        self.active = graph.active
        self.objective = ancestors(self.nodes, flow.targets, cut.stops)
        # Vectors come first in the budget, since an operator is quicker to make again than a step.
        whole = ancestors(self.nodes, cut.variables, guesses=True)
        needed = {*cut.variables, *(item.variable for item in cut.observed)}
        self.replayed, self.cache.reserved = within(self.cache, whole, needed, self.active)
        self.differentiated = self.replayed
        if self.replayed is whole:
            self.differentiated = ancestors(self.nodes, cut.variables)

    def replay(self, z: Vector, known: Replay | None = None) -> "FastReplay":
        return FastReplay(self, z, known.values if isinstance(known, FastReplay) else None)

    def mesh_values(self, z: Vector) -> Values:
        """Those up to the last place of each mesh, which takes no solve for the state."""
        last = self.flow.moved_meshes.values()
        given = {**self.constants, **self.cut.split_control(z)}
        # The operators of the call before stay until these have been found, which may be the same.
        with closing(self._motion):
            self._motion = CacheScope(self.cache)
            return evaluate(ancestors(self.nodes, last, guesses=True), given, self._motion)

    def with_given(self, values: Values) -> "FastEngine":
        return FastEngine(self.flow.with_given(values), self.cut, self._memory)

    def on(self, recording: Recording) -> "FastEngine":
        return FastEngine(cast(DataFlow, recording), self.cut, self._memory, self.cache)

    def solving_to(self, tolerance: float) -> AbstractContextManager[None]:
        return self.cache.solving_to(tolerance)

    @contextmanager
    def reporting_solves(self, tick: Callable[[], None]) -> Iterator[None]:
        before = self.cache.on_solve
        self.cache.on_solve = tick
        try:
            yield
        finally:
            self.cache.on_solve = before

    def release(self) -> None:
        self.cache.clear()
        for node in self.nodes:
            if isinstance(node, SolveNode):
                node.equation.release()

    def require_only_taped_values(self, z: Vector) -> None:
        """Refuse if the state depends on a value that the tape has lost."""
        lost = {variable: self.flow.value(variable) for variable in self.flow.lost}
        if not lost:
            return
        other = self.with_given(
            {v: values + 1e-2 * (largest(self.comm, values) or 1.0) for v, values in lost.items()}
        )
        with closing(self.replay(z)) as expected, closing(other.replay(z)) as found:
            gap = norm(self.comm, found.state - expected.state)
        other.release()
        if gap > NEGLIGIBLE_GAP * norm(self.comm, found.state):
            raise HDSAError(
                f"{' or '.join(variable.output.name() for variable in lost)} changes after a "
                "DirichletBC expression has read it, and the tape lacks its earlier value. "
                "Interpolate the expression into a Function at each step, and give that Function "
                "to DirichletBC."
            )


class FastReplay:
    def __init__(self, engine: FastEngine, z: Vector, values: Values | None) -> None:
        self.engine = engine
        self.z = z
        self.scope = CacheScope(engine.cache)
        self._cut = cut = engine.cut
        self._given = {**engine.constants, **cut.split_control(z)}
        self._last_tangents: tuple[Vector, Values] | None = None
        try:
            self.values = values or evaluate(engine.replayed, self._given, self.scope)
            self.state = cut.states.finite(cut.state_of(self.values), "The low-fidelity state")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.scope.close()

    @cached_property
    def sweeps(self) -> Sweeps:
        return Sweeps(self.engine.differentiated, self.values, self.engine.active, self.scope)

    def downstream(self, shift: Vector | None) -> Values:
        """The values from the cut to the objective."""
        given = {**self._given, **self._cut.shifted(self.values, shift)}
        return evaluate(self.engine.objective, given, self.scope)

    @cached_property
    def _kept_values(self) -> Values:
        return {**self.values, **self.downstream(None)}

    @cached_property
    def _all_values(self) -> Values:
        """Also those that the memory budget leaves out. Only the search for a fault needs them."""
        missing = [node for node in self.engine.nodes if node.output not in self._kept_values]
        return evaluate(missing, self._kept_values, self.scope)

    def value(self, variable: BlockVariable) -> Vector | None:
        if variable in self._kept_values or variable not in self.engine.active:
            return self._kept_values.get(variable)
        return self._all_values.get(variable)

    def numbers(self, shift: Vector | None) -> list[float]:
        values = self.downstream(shift)
        return [total(self.engine.comm, values[target]) for target in self.engine.flow.targets]

    def tangents(self, direction: Vector | None) -> Values:
        """Those of a `tangent` just before, along the very same vector, are used once more."""
        last = self._last_tangents
        self._last_tangents = None
        if last is not None and last[0] is direction:
            return last[1]
        return self.sweeps.tangent(self._cut.split_control(direction))

    def tangent(self, direction: Vector) -> Vector:
        self._last_tangents = None
        tangents = self.tangents(direction)
        self._last_tangents = direction, tangents
        return self._cut.state_of(tangents)

    def adjoint(self, weight: Vector) -> Vector:
        self._last_tangents = None
        adjoints, _ = self.sweeps.adjoint(self._cut.shifted({}, weight))
        return self._cut.join_control(adjoints)

    def multipliers(self, weight: Vector, record: Recorder) -> None:
        self.engine.cache.on_multiplier = record
        try:
            self.adjoint(weight)
        finally:
            self.engine.cache.on_multiplier = None

    def selected(self, variables: Sequence[BlockVariable]) -> Values:
        """Those that a loop in segments has not kept are computed again, a step at a time."""
        nodes = ancestors(self.engine.nodes, variables, self.values, guesses=True)
        last_reader = {v: node for node in nodes for v in filter(None, [*node.inputs, node.guess])}
        values = dict(self.values)
        with self.engine.cache.meshes_kept(), closing(CacheScope(self.engine.cache)) as scratch:
            for node in nodes:
                values[node.output] = node.evaluate(values, scratch, scratch)
                for variable in {*node.inputs, node.guess}.difference(variables):
                    if variable and last_reader[variable] is node:
                        values.pop(variable, None)
        return {variable: values[variable] for variable in variables}

    def linearise(
        self, shift: Vector | None, gain: Vector | None, target: int
    ) -> "FastLinearisation":
        return FastLinearisation(self, shift, gain, target)

    def allowance(self, evidence: Evidence) -> Allowance:
        with self.engine.cache.meshes_kept():
            return mismatch.allowance(self.engine.nodes, self._all_values, evidence, self.scope)

    def causes(self, evidence: Evidence, variable: BlockVariable) -> list[str]:
        search = mismatch.Mismatch(self.engine.flow, self._all_values, evidence)
        with self.engine.cache.meshes_kept():
            return search.causes(self.engine.nodes, variable)


class FastLinearisation:
    def __init__(
        self, replay: FastReplay, shift: Vector | None, gain: Vector | None, target: int
    ) -> None:
        self._replay = replay
        self._gain = gain
        engine = replay.engine
        self._cut = engine.cut
        values = replay.downstream(shift)
        result = engine.flow.targets[target]
        self.value = total(engine.comm, values[result])
        self._sweeps = Sweeps(engine.objective, values, engine.active, replay.scope)
        seeds = {result: from_number(engine.comm, 1.0)}
        self._partials, self._seconds = self._sweeps.adjoint(seeds)
        self.state_gradient = self._cut.state_of(self._partials)

    @cached_property
    def _through_model(self) -> tuple[Values, dict[Node, SecondAdjoint]]:
        return self._replay.sweeps.adjoint(self._cut.amplified(self._partials, self._gain))

    @cached_property
    def gradient(self) -> Vector:
        return self._cut.join_control(self._partials, self._through_model[0])

    def gradient_by(self, variable: BlockVariable) -> Vector | None:
        return self._partials.get(variable)

    def _partials_change(self, seeds: Values) -> Values:
        """Along the tangents of the controls and of the cut."""
        return self._sweeps.second(self._seconds, self._sweeps.tangent(seeds), {})

    def second(self, direction: Vector | None, shift: Vector | None, load: Vector | None) -> Change:
        cut = self._cut
        tangents = self._replay.tangents(direction)
        on_cut = cut.shifted(cut.amplified(tangents, self._gain), shift)
        direct = self._partials_change({**cut.split_control(direction), **on_cut})
        seeds = cut.shifted(cut.amplified(direct, self._gain), load)
        through_model = self._replay.sweeps.second(self._through_model[1], tangents, seeds)
        gradient = cut.join_control(direct, through_model)
        return Change(gradient, cut.state_of(direct), cut.state_of(tangents))

    def state_hessian(self, shift: Vector) -> Vector:
        return self._cut.state_of(self._partials_change(self._cut.shifted({}, shift)))
