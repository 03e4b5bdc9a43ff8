"""The plain `Engine`: pyadjoint's own replay and adjoint, and differences of those for the rest.

It serves any tape that has a gradient. A product with the Hessian costs two replays and two adjoint
sweeps.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError
from ..fields.vectors import Vector, from_number, largest, norm, read, restoring, total, write
from . import blocks
from .branch import Branch, blocks_of
from .cut import Cut
from .protocol import Allowance, Change, Evidence, Recorder, Replay
from .recording import Recording, Values, ancestors

# Of central differences, relative to the control and the state. Their own error is then 1e-8, and
# that of a solver which stops at 1e-10 becomes 1e-6.
DIFFERENCE_STEP = 1e-4
LEAST_RESPONSE = 1e-6  # the relative change of the state that such a step must at least make
NEGLIGIBLE_FIELD = 1e-10  # of the largest field of the state: a smaller one is round-off


class PlainEngine:
    """Differences are scaled at ``optimum``, and kept between the two ``bounds``."""

    accuracy = 1e-6

    def __init__(
        self, recording: Recording, cut: Cut, optimum: Vector, bounds: tuple[Vector, Vector]
    ) -> None:
        self.recording = recording
        self.cut = cut
        self.comm = recording.comm
        self.bounds = bounds
        self._optimum = optimum
        self._tick: Callable[[], None] = lambda: None
        self._solves = {step.block for step in recording.steps if step.is_solve}
        self._branch = branch = Branch(recording, cut.controls, recording.targets, cut.active)
        self.constants = branch.constants
        self.model = branch.blocks_for(cut.variables)
        self.objective = blocks_of(ancestors(branch.steps, recording.targets, cut.stops))

    def run(self, steps: list[Block], values: Values) -> Values:
        return self._branch.run(steps, values, self._count)

    def _count(self, block: Block) -> None:
        if block in self._solves:
            self._tick()

    def pull_back(self, steps: list[Block], values: Values, seeds: Values) -> Values:
        return blocks.pull_back(self.comm, steps, values, seeds, self.cut.active)

    def replay(self, z: Vector, known: Replay | None = None) -> "PlainReplay":
        return known if isinstance(known, PlainReplay) else PlainReplay(self, z)

    def with_given(self, values: Values) -> "PlainEngine":
        return PlainEngine(self.recording.with_given(values), self.cut, self._optimum, self.bounds)

    def on(self, recording: Recording) -> "PlainEngine":
        other = PlainEngine(recording, self.cut, self._optimum, self.bounds)
        other.control_sizes = self.control_sizes
        return other

    def solving_to(self, tolerance: float) -> nullcontext[None]:
        return nullcontext()

    @contextmanager
    def reporting_solves(self, tick: Callable[[], None]) -> Iterator[None]:
        before = self._tick
        self._tick = tick
        try:
            yield
        finally:
            self._tick = before

    def release(self) -> None:
        """Nothing is kept."""

    @cached_property
    def control_sizes(self) -> Vector:
        """Each field's own, or up to one where that is so near zero that the state ignores it."""
        z = self._optimum
        sizes = self.cut.controls.sizes(z)
        state = self.replay(z).state
        wanted = LEAST_RESPONSE * norm(self.comm, state)
        for field in self.cut.controls.fields:
            size = largest(self.comm, sizes[field.span])
            if size < 1:
                step = np.zeros(z.size)
                step[field.span] = DIFFERENCE_STEP * size
                moved = np.where(z + step <= self.bounds[1], z + step, z - step)
                response = norm(self.comm, self.replay(moved).state - state)
                if response < wanted:
                    sizes[field.span] = min(1.0, size * wanted / (response or 1e-300))
        return sizes

    def require_only_taped_values(self) -> None:
        """Refuse a replay that reads one of the user's Functions as it is now.

        Such a Function is not followed, by the replay or by the adjoint, so the two would agree.
        """
        expected = self.replay(self._optimum).state
        changing = {id(v.output): v.output for v in self.recording.inputs if v in self.cut.active}
        functions = [item for item in changing.values() if isinstance(item, fd.Function)]
        with restoring(functions):
            for function in functions:
                values = read(function)
                write(function, values + 1e-2 * (largest(self.comm, values) or 1.0))
            found = self.replay(self._optimum).state
        if norm(self.comm, found - expected) > self.accuracy * norm(self.comm, found):
            raise HDSAError(
                "pyadjoint's replay reads a Function that depends on the control as that Function "
                "is now, and not as the tape has it. So Jhat is wrong. It does so with Dirichlet "
                "data in an expression or in a reused solver: interpolate such data into a "
                "Function, call solve(), and optimise again."
            )


class PlainReplay:
    def __init__(self, engine: PlainEngine, z: Vector) -> None:
        self.engine = engine
        self.z = z
        self._cut = cut = engine.cut
        self._values = engine.run(engine.model, {**engine.constants, **cut.split_control(z)})
        self.state = cut.states.finite(cut.state_of(self._values), "The low-fidelity state")

    def downstream(self, shift: Vector | None) -> Values:
        """With the values from the cut to the objective."""
        shifted = self._cut.shifted(self._values, shift)
        return self.engine.run(self.engine.objective, {**self._values, **shifted})

    @cached_property
    def _all_values(self) -> Values:
        return self.downstream(None)

    def value(self, variable: BlockVariable) -> Vector | None:
        return self._all_values.get(variable)

    def numbers(self, shift: Vector | None) -> list[float]:
        values = self.downstream(shift)
        return [total(self.engine.comm, values[target]) for target in self.engine.recording.targets]

    def step(self, direction: Vector | None, shift: Vector | None) -> float:
        """The factor with which neither changes a field by over `DIFFERENCE_STEP` of its size."""
        comm = self.engine.comm
        rates = [0.0]
        if direction is not None:
            rates.append(largest(comm, direction / self.engine.control_sizes))
        if shift is not None:
            sizes = self._cut.states.sizes(self.state)
            whole = largest(comm, self.state) or 1.0
            rates.append(
                largest(comm, shift / np.where(sizes > NEGLIGIBLE_FIELD * whole, sizes, whole))
            )
        return DIFFERENCE_STEP / (max(rates) or 1.0)

    def neighbours(self, step: Vector) -> list["PlainReplay"]:
        """At z + step and z − step. An unknown on a bound moves so far inside that both are."""
        lower, upper = self.engine.bounds
        reach = np.minimum(np.abs(step), (upper - lower) / 2)
        middle = np.clip(self.z, lower + reach, upper - reach)
        return [PlainReplay(self.engine, middle + sign * step) for sign in (1, -1)]

    def tangent(self, direction: Vector) -> Vector:
        h = self.step(direction, None)
        ahead, behind = self.neighbours(h * direction)
        return (ahead.state - behind.state) / (2 * h)

    def through_model(self, seeds: Values) -> Vector:
        return self._cut.join_control(self.engine.pull_back(self.engine.model, self._values, seeds))

    def adjoint(self, weight: Vector) -> Vector:
        return self.through_model(self._cut.shifted({}, weight))

    def multipliers(self, weight: Vector, record: Recorder) -> None:
        def after_block(block: Block) -> None:
            if isinstance(block.adj_state, fd.Function):
                record(block.get_outputs()[0], -read(block.adj_state))

        engine = self.engine
        seeds = self._cut.shifted({}, weight)
        blocks.pull_back(
            engine.comm, engine.model, self._values, seeds, self._cut.active, after_block
        )

    def selected(self, variables: Sequence[BlockVariable]) -> Values:
        return {variable: self._values[variable] for variable in variables}

    def linearise(
        self, shift: Vector | None, gain: Vector | None, target: int
    ) -> "PlainLinearisation":
        return PlainLinearisation(self, 0 * self.state if shift is None else shift, gain, target)

    def allowance(self, evidence: Evidence) -> Allowance:
        return Allowance()

    def causes(self, evidence: Evidence, variable: BlockVariable) -> list[str]:
        return []

    def close(self) -> None:
        """Nothing is kept but vectors."""


class PlainLinearisation:
    def __init__(
        self, replay: PlainReplay, shift: Vector, gain: Vector | None, target: int
    ) -> None:
        self._target = target
        self._replay = replay
        self._shift = shift
        self._gain = gain
        engine = replay.engine
        self._cut = engine.cut
        values = replay.downstream(shift)
        result = engine.recording.targets[target]
        self.value = total(engine.comm, values[result])
        seeds = {result: from_number(engine.comm, 1.0)}
        self._partials = engine.pull_back(engine.objective, values, seeds)
        self.state_gradient = self._cut.state_of(self._partials)

    @cached_property
    def gradient(self) -> Vector:
        through_state = self._replay.through_model(self._cut.amplified(self._partials, self._gain))
        return self._cut.join_control(self._partials) + through_state

    def gradient_by(self, variable: BlockVariable) -> Vector | None:
        return self._partials.get(variable)

    def _ends(
        self, direction: Vector | None, shift: Vector | None
    ) -> tuple["PlainLinearisation", "PlainLinearisation", float]:
        """The linearisations at the two ends of a central difference, and its length."""
        base = self._replay
        h = base.step(direction, shift)
        replays = [base, base] if direction is None else base.neighbours(h * direction)
        ends = []
        for sign, replay in zip((1, -1), replays):
            moved = self._shift if shift is None else self._shift + sign * h * shift
            if self._gain is not None:
                moved = moved + self._gain * (replay.state - base.state)
            ends.append(PlainLinearisation(replay, moved, self._gain, self._target))
        return ends[0], ends[1], 2 * h

    def second(self, direction: Vector | None, shift: Vector | None, load: Vector | None) -> Change:
        ahead, behind, length = self._ends(direction, shift)
        gradient = (ahead.gradient - behind.gradient) / length
        if load is not None:
            gradient = gradient + self._replay.adjoint(load)
        return Change(
            gradient,
            (ahead.state_gradient - behind.state_gradient) / length,
            (ahead._replay.state - behind._replay.state) / length,
        )

    def state_hessian(self, shift: Vector) -> Vector:
        ahead, behind, length = self._ends(None, shift)
        return (ahead.state_gradient - behind.state_gradient) / length
