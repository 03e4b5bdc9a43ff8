"""Find the user's state on the tape, and cut the steps there into a model and an objective."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import Control
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError
from ..fields.internals import mesh_with_cells
from ..fields.layout import Layout, as_list
from ..fields.vectors import Space, Vector, size, spans
from .recording import Recording, Step, Values, ancestors, descendants, outputs
from .timesteps import TimeSteps, own_solves

State: TypeAlias = fd.Function | Control | Sequence[fd.Function | Control]


@dataclass(frozen=True)
class Observed:
    """One entry of the state: all of a variable, or one field of it."""

    variable: BlockVariable
    field: int | None = None

    @cached_property
    def space(self) -> Space:
        whole = self.variable.output.function_space()
        return whole if self.field is None or len(whole) == 1 else whole[self.field].collapse()

    @cached_property
    def span(self) -> slice:
        whole = self.variable.output.function_space()
        return slice(0, size(whole)) if self.field is None else spans(whole)[self.field]


@dataclass(frozen=True)
class Readings:
    """The times at which the objective reads one item of the user's state."""

    name: str = ""
    is_fixed: Sequence[bool] = (False,)  # for each time: whether the control does not reach it
    has_initial: bool = False  # whether it first reads the initial state, which gets no correction
    initial: Vector | None = None  # that state, unless it is the control

    def __len__(self) -> int:
        return len(self.is_fixed)


class Cut:
    """Where the discrepancy is added.

    It flows from the state into every step that follows, except into a solve that leads to another
    value of the state. That is a listed one, or a later time step of one.

    Attributes
    ----------
    controls, states
        The layouts of z and of S(z).
    observed
        Where each entry of the state lies. A bare Function has one for each time that it is read.
    readings
        For each item of the user's state, which entries it stands for.
    unread
        For each item that the objective does not read, a sentence that says so.
    active
        The variables that depend on the controls, or on an entry of the state.
    stops
        The variables that the objective's steps take from the model as they are.
    variables
        Those of the stops that the objective reads.
    steps
        The active steps that the objective needs, in order.
    """

    def __init__(self, recording: Recording, controls: Layout, state: State) -> None:
        items: list[fd.Function | Control] = as_list(state)
        if not items:
            raise HDSAError("state is empty. Pass the Function that the objective reads.")
        pinned = {item.block_variable for item in items if isinstance(item, Control)}
        self._find_steps(recording, controls, pinned)
        self._timesteps = TimeSteps(set(recording.controls))
        located = [self._locate(item) for item in items]
        self._place_stops({item.variable for item in located})
        self.observed: list[Observed] = []
        self.readings: list[Readings] = []
        self.unread: list[str] = []
        for given, item in zip(items, located):
            self._observe(item, [] if isinstance(given, Control) else self._versions(item, located))
        if len(set(self.observed)) < len(self.observed):
            raise HDSAError(
                "state lists the same values twice. For a time loop, pass u once, or append "
                "Control(u) after each observed step."
            )
        if len(self.unread) == len(items):
            raise HDSAError(self.unread[0])
        if any(any(readings.is_fixed) for readings in self.readings):
            entries = {item.variable for item in self.observed}
            self._activate(entries)
            self._place_stops({item.variable for item in located}, entries)
        spaces = [item.space for item in self.observed]
        is_list = isinstance(state, (list, tuple)) or len(spaces) > 1
        self.states = Layout(spaces if is_list else spaces[0], controls.at_rest)
        self._require_one_shape()

    def _find_steps(
        self, recording: Recording, controls: Layout, pinned: set[BlockVariable]
    ) -> None:
        self.controls = controls
        self._recording = recording
        self._pinned = pinned
        self._needed = ancestors(recording.steps, recording.targets)
        if not descendants(self._needed, recording.controls):
            raise HDSAError(
                "The objective does not depend on the control on this tape. Make the Control from "
                "the Function as the solve reads it, before anything overwrites that Function."
            )
        self._activate([])

    def _require_one_shape(self) -> None:
        """A run's state is read on the last shape that the tape gives the mesh."""
        for item in self.observed:
            field = next(iter(item.space))
            mesh = mesh_with_cells(field)
            last = self._recording.moved_meshes.get(mesh)
            is_manifold = mesh.topological_dimension < mesh.geometric_dimension
            if last and is_manifold and mesh is not field.mesh():
                raise HDSAError(
                    "The mesh moves, and is a manifold, so the places of its sensors are not "
                    "known. Pass the field that they read as the state."
                )
            before = outputs(ancestors(self._needed, [item.variable])) if last else None
            if before and last not in before:
                raise HDSAError(
                    f"The mesh moves again after the state {item.variable.output.name()} is "
                    "computed, so a run's state has no one shape to be read on. Pass only the "
                    "states on the last shape, and assemble terms on other shapes before those."
                )

    def _activate(self, entries: Iterable[BlockVariable]) -> None:
        self.active = {*self._recording.controls, *self._pinned, *entries}
        computed = set()
        for step in self._recording.steps:
            if not self.active.isdisjoint([*step.inputs, step.guess]):
                self.active.add(step.output)
                computed.add(step)
        self.steps = [step for step in self._needed if step in computed]

    def _locate(self, item: fd.Function | Control) -> Observed:
        """The version that ``item`` pins, or the last one that depends on the control."""
        function = item.control if isinstance(item, Control) else item
        if not isinstance(function, fd.Function):
            raise HDSAError(
                f"state must be a Function, a Control(u), or a list of these, but holds a "
                f"{type(function).__name__}. For a mixed state pass w or w.subfunctions, not "
                "split(w)."
            )
        function, field = self._recording.whole_of(function)
        if isinstance(item, Control):
            if field is not None:
                raise HDSAError(
                    "Control(w.sub(i)) does not pin a version of the state, because a field is "
                    "taped anew at each use. Pass Control(w)."
                )
            return Observed(item.block_variable)
        versions = [step for step in self.steps if step.output.output is function]
        if not versions:
            # A loop that makes a new Function at each step may end on steps with no control.
            fixed = [step for step in self._needed if step.output.output is function]
            if fixed and self._timesteps.earlier(self._needed, fixed[-1].output):
                versions = self._timesteps.repeats(fixed[-1:], self.steps)
        return Observed(versions[-1].output if versions else BlockVariable(function), field)

    def _place_stops(self, last: set[BlockVariable], others: Iterable[BlockVariable] = ()) -> None:
        """At every value of the state, and the solves that lead to one or that none reaches."""
        steps = self.steps
        bare = last - self._pinned
        functions = {id(variable.output) for variable in bare}
        values = {*last, *others}
        values |= {step.output for step in steps if id(step.output.output) in functions}
        for step in steps:
            if step.output in bare:
                values.update(self._timesteps.earlier(steps, step.output))
        values |= self._timesteps.later(steps, values, self._pinned)
        solves = outputs(step for step in steps if step.is_solve)
        before = outputs(ancestors(steps, values))
        after = outputs(descendants(steps, values))
        self._stop_at(values | (solves & before) | (solves - after))

    def _stop_at(self, stops: set[BlockVariable]) -> None:
        self.stops = stops
        objective = ancestors(self.steps, self._recording.targets, stops)
        inputs = dict.fromkeys(variable for step in objective for variable in step.inputs)
        self.variables = [
            variable
            for variable in inputs
            if variable in self.stops and variable not in self._recording.controls
        ]

    def _versions(self, item: Observed, located: Sequence[Observed]) -> list[BlockVariable]:
        """The time steps of a bare Function that the objective reads and the control reaches.

        A loop that makes a new Function at each step is known by its equation.
        """
        on_cut = set(self.variables)
        function = item.variable.output
        own = [s.output for s in self.steps if s.output in on_cut and s.output.output is function]
        if len(own) != 1:
            return own
        earlier = [v for v in self._timesteps.earlier(self.steps, item.variable) if v in on_cut]
        named = {id(other.variable.output) for other in located} - {id(function)}
        if any(id(variable.output) in named for variable in earlier):
            return own
        return earlier + own

    def _observe(self, item: Observed, versions: list[BlockVariable]) -> None:
        function = item.variable.output
        fixed = self._fixed_versions(versions) if versions else []
        versions = versions or [item.variable]
        if versions[0] not in self.variables:
            self.unread.append(self._why_unread(function))
        if fixed:
            order = {step.output: place for place, step in enumerate(self._needed)}
            versions = sorted([*fixed, *versions], key=lambda variable: order.get(variable, -1))
        has_initial = versions[0] in fixed and self._is_initial(versions[0], item.variable)
        initial = None
        if has_initial and versions[0] not in self._recording.controls:
            initial = self._recording.value(versions[0])[item.span]
        # A second initial condition that is the control itself needs no correction either.
        versions = versions[1:] if has_initial else versions
        versions = [v for v in versions if v not in self._recording.controls]
        versions = versions or [item.variable]
        self.observed += [Observed(variable, item.field) for variable in versions]
        is_fixed = [variable in fixed for variable in versions]
        self.readings.append(Readings(function.name(), is_fixed, has_initial, initial))

    def _fixed_versions(self, versions: list[BlockVariable]) -> list[BlockVariable]:
        """The other time steps that the objective reads: those that the control does not change.

        An earlier result that the objective compares with the state is data, as in a twin
        experiment, unless the state's own loop started from it.
        """
        steps = self._needed
        last = versions[-1]
        computed = outputs(self.steps)
        seen = dict.fromkeys(variable for step in steps for variable in step.inputs)
        family = {variable for variable in seen if variable.output is last.output}
        if len(family & computed) == 1 and self._timesteps.earlier(steps, last):
            family |= outputs(self._timesteps.repeats(own_solves(steps, last), steps))
        fixed = family - computed - self._pinned
        if not fixed:
            return []
        solves = outputs(step for step in ancestors(steps, family) if step.is_solve) - computed
        objective = ancestors(steps, self._recording.targets, self.stops | family | solves)
        numbers = [step for step in descendants(objective, versions) if step.is_assembled_number]
        started_from = {v for step in ancestors(steps, versions) for v in step.inputs}
        compared = {v for step in ancestors(objective, outputs(numbers)) for v in step.inputs}
        # The model's own data, such as a copy of its last step, is no reading of the state.
        feeding = ancestors(objective, outputs(s for s in objective if s.is_assembled_number))
        is_read = {variable for step in feeding for variable in step.inputs}
        kept = (fixed & is_read) - (compared - started_from)
        return [variable for variable in seen if variable in kept]

    def _is_initial(self, variable: BlockVariable, state: BlockVariable) -> bool:
        """Whether no time step has led to ``variable``."""
        before = ancestors(self._needed, [variable])
        own = own_solves(self._needed, state)
        if own:
            return not self._timesteps.repeats(own, before, any_source=True)
        return not any(v.output is variable.output for step in before for v in step.inputs)

    def _why_unread(self, function: fd.Function) -> str:
        if not any(variable.output is function for variable in self._recording.producers):
            return (
                f"The state {function.name()} is not on the tape as the result of any step. Pass "
                "the Function that the script solves for, not a copy or a vector component, and "
                "record that solve with annotation on."
            )
        return (
            f"The objective does not read the state {function.name()}, or only through later time "
            "steps, or that state does not depend on the control. Pass what the objective itself "
            "reads. In a time loop, make any Control(u) right before the objective reads u."
        )

    def state_equations(self) -> list[list[Step]]:
        """For each equation that gives a part of the state, all the steps that solve it."""
        before = ancestors(self.steps, [item.variable for item in self.observed])
        found: list[list[Step]] = []
        covered: set[Step] = set()
        for item in reversed(self.observed):
            for solve in own_solves(before, item.variable):
                if solve not in covered:
                    found.append(self._timesteps.repeats([solve], before))
                    covered.update(found[-1])
        return found

    def read_by(self, target: int) -> list[BlockVariable]:
        """The variables on the cut that one of the targets reads."""
        steps = ancestors(self.steps, [self._recording.targets[target]], self.stops)
        inputs = {variable for step in steps for variable in step.inputs}
        return [variable for variable in self.variables if variable in inputs]

    def uncorrected(self) -> list[Observed]:
        """The results of solves that reach the objective, but that no discrepancy reaches.

        Where only some fields of a variable are listed, each of its other fields is one.
        """
        model = ancestors(self.steps, self.variables)
        solved = outputs(step for step in model if step.is_solve)
        solved |= outputs(descendants(model, solved))
        listed = set(self.observed)
        found = []
        for variable in self.variables:
            if variable in solved and Observed(variable) not in listed:
                count = len(variable.output.function_space())
                found += [Observed(variable, field) for field in range(count)]
        return [item for item in found if item not in listed]

    def split_control(self, z: Vector | None) -> Values:
        if z is None:
            return {}
        return {v: z[span] for v, span in zip(self._recording.controls, self.controls.entries)}

    def join_control(self, *parts: Mapping[BlockVariable, Vector]) -> Vector:
        """The sum of what ``parts`` have for the controls."""
        result = np.zeros(self.controls.size)
        for variable, span in zip(self._recording.controls, self.controls.entries):
            result[span] = sum(part.get(variable, 0.0) for part in parts)
        return result

    def state_of(self, values: Mapping[BlockVariable, Vector]) -> Vector:
        result = np.zeros(self.states.size)
        for item, span in zip(self.observed, self.states.entries):
            if item.variable in values:
                result[span] = values[item.variable][item.span]
        return result

    @cached_property
    def _sizes(self) -> dict[BlockVariable, int]:
        """Of the variables on the cut that hold some of the state."""
        on_cut = set(self.variables)
        shifted = (item.variable for item in self.observed if item.variable in on_cut)
        return {variable: size(variable.output.function_space()) for variable in shifted}

    def shifted(self, values: Mapping[BlockVariable, Vector], shift: Vector | None) -> Values:
        """The part of ``values`` on the cut, with ``shift`` added to the state."""
        result = {variable: values[variable] for variable in self.variables if variable in values}
        for item, span in zip(self.observed, self.states.entries):
            if shift is not None and item.variable in self._sizes:
                whole = np.zeros(self._sizes[item.variable])
                whole[item.span] = shift[span]
                result[item.variable] = result.get(item.variable, 0.0) + whole
        return result

    def amplified(self, values: Mapping[BlockVariable, Vector], gain: Vector | None) -> Values:
        """The part of ``values`` on the cut, with the state times one plus ``gain``."""
        return self.shifted(values, None if gain is None else gain * self.state_of(values))


class CutAtSolves(Cut):
    """The cut for a caller who has no state: at each solution that the objective reads."""

    def __init__(self, recording: Recording, controls: Layout) -> None:
        self._find_steps(recording, controls, set())
        self._stop_at(outputs(step for step in self.steps if step.is_solve))
        # A layout needs a space, so a tape with no solve gets a state that nothing computes.
        variables = self.variables or [BlockVariable(recording.controls[0].output)]
        self.observed = list(map(Observed, variables))
        self.readings = [Readings()] * len(variables)
        self.unread = []
        self.states = Layout([item.space for item in self.observed], controls.at_rest)
