"""Find the user's state on the tape, and cut the nodes there into a model and an objective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
from pyadjoint import Control
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError
from ..fields import internals
from ..fields.vectors import Space, size, spans
from .dataflow import DataFlow
from .nodes import Node
from .solves import SolveNode
from .sweeps import ancestors, descendants
from .timesteps import earlier_steps, later_steps, model_solves

State: TypeAlias = fd.Function | Control | Sequence[fd.Function | Control]


@dataclass(frozen=True)
class Observed:
    """One item of ``state``: all of a variable, or one field of it."""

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


def _locate(item: fd.Function | Control, needed: Sequence[Node]) -> Observed:
    """The version that ``item`` pins, or the last one that the objective depends on."""
    function = item.control if isinstance(item, Control) else item
    if not isinstance(function, fd.Function):
        raise HDSAError(
            f"state must be a Function, a Control(u), or a list of these, but holds a "
            f"{type(function).__name__}. For a mixed state pass w or w.subfunctions, not split(w)."
        )
    part = internals.parent_of(function)
    if isinstance(item, Control):
        if part:
            raise HDSAError(
                "Control(w.sub(i)) does not pin a version of the state, because a field is taped "
                "anew at each use. Pass Control(w)."
            )
        return Observed(item.block_variable)
    function, field = part or (function, None)
    versions = [node.output for node in needed if node.output.output is function]
    return Observed(versions[-1] if versions else BlockVariable(function), field)


def _stops(
    nodes: Sequence[Node], listed: set[BlockVariable], pinned: set[BlockVariable], flow: DataFlow
) -> set[BlockVariable]:
    """Every value of the state, and the solves that lead to one or that none of them reaches."""
    bare = listed - pinned
    functions = {id(variable.output) for variable in bare}
    values = listed | {node.output for node in nodes if id(node.output.output) in functions}
    values.update(*(earlier_steps(nodes, n.output) for n in nodes if n.output in bare))
    values |= later_steps(nodes, values, pinned, flow.controls)
    before = {node.output for node in ancestors(nodes, values)}
    after = {node.output for node in descendants(nodes, values)}
    solves = {node.output for node in nodes if isinstance(node, SolveNode)}
    return values | (solves & before) | (solves - after)


class Cut:
    """The nodes before and after the state.

    The discrepancy flows from the state into every step that follows, except into a solve that
    leads to another value of the state. That is a listed one, or a later time step of one.

    Attributes
    ----------
    observed
        Where each item of the state lies. A bare Function gives one for each time it is read.
    series
        For each item: its name, that number of times, and how often the objective reads it before
        it depends on the control.
    unread
        For each item that the objective does not read, a sentence that says so.
    variables
        The variables on the cut.
    model, replay
        The nodes before the cut, without and with those that only make initial guesses.
    objective
        The nodes after it.
    nodes
        All of them, in order.
    """

    def __init__(
        self, state: Sequence[fd.Function | Control], flow: DataFlow, nodes: Sequence[Node]
    ) -> None:
        needed = ancestors(nodes, [flow.objective])
        if not any(v in flow.controls for node in needed for v in node.inputs):
            raise HDSAError(
                "The objective does not depend on the control on this tape. Make the Control from "
                "the Function as the solve reads it, before anything overwrites that Function."
            )
        located = [_locate(item, needed) for item in state]
        pinned = {item.block_variable for item in state if isinstance(item, Control)}
        stops = _stops(needed, {item.variable for item in located}, pinned, flow)
        self.objective = ancestors(nodes, [flow.objective], stops)
        inputs = dict.fromkeys(v for node in self.objective for v in node.inputs)
        self.variables = [v for v in inputs if v in stops and v not in flow.controls]
        self.replay = ancestors(nodes, self.variables, guesses=True)
        self.model = ancestors(nodes, self.variables)
        used = {*self.replay, *self.objective}
        self.nodes = [node for node in nodes if node in used]

        self.observed: list[Observed] = []
        self.series: list[tuple[str, int, int]] = []
        self.unread: list[str] = []
        for given, item in zip(state, located):
            function = item.variable.output
            versions = [] if isinstance(given, Control) else self._versions(item, located)
            versions = versions or [item.variable]
            self.observed += [Observed(variable, item.field) for variable in versions]
            self.series.append((function.name(), len(versions), _fixed_readings(flow, function)))
            if versions[0] not in self.variables:
                self.unread.append(_why_unread(function, flow))
        if len(set(self.observed)) < len(self.observed):
            raise HDSAError(
                "state lists the same values twice. For a time loop, pass u once, or append "
                "Control(u) after each observed step."
            )
        if len(self.unread) == len(state):
            raise HDSAError(self.unread[0])

    def _versions(self, item: Observed, located: Sequence[Observed]) -> list[BlockVariable]:
        """The time steps of a bare Function that the objective reads, in order.

        A loop that makes a new Function at each step is known by its equation.
        """
        on_cut = set(self.variables)
        steps = [node for node in self.model if node.output in on_cut]
        own = [node.output for node in steps if node.output.output is item.variable.output]
        named = {id(other.variable.output) for other in located} - {id(item.variable.output)}
        if len(own) != 1:
            return own
        earlier = [v for v in earlier_steps(self.model, item.variable) if v in on_cut]
        return own if any(id(v.output) in named for v in earlier) else earlier + own

    def uncorrected(self) -> list[tuple[BlockVariable, int | None]]:
        """The results of solves that reach the objective, but that no discrepancy reaches.

        Where only some fields of a variable are listed, each of its other fields is one.
        """
        solved = {node.output for node in model_solves(self.model)}
        solved |= {node.output for node in descendants(self.model, solved)}
        corrected, listed = {item.variable for item in self.observed}, set(self.observed)
        found: list[tuple[BlockVariable, int | None]] = []
        for variable in filter(solved.__contains__, self.variables):
            if variable not in corrected:
                found.append((variable, None))
            elif Observed(variable) not in listed:
                fields = range(len(variable.output.function_space()))
                found += [(variable, i) for i in fields if Observed(variable, i) not in listed]
        return found


def _fixed_readings(flow: DataFlow, function: fd.Function) -> int:
    """The versions that an assembled number reads while they are still given, as at t = 0."""
    numbers = (b for b in flow.blocks if isinstance(b.get_outputs()[0].output, float))
    versions = {flow.reads[block].get(id(function)) for block in numbers} - {None}
    return sum(v not in flow.active or v in flow.controls for v in versions)


def _why_unread(function: fd.Function, flow: DataFlow) -> str:
    if not any(variable.output is function for variable in flow.producers):
        return (
            f"The state {function.name()} is not on the tape as the result of any step. Pass the "
            "Function that the script solves for, not a copy or a vector component, and record "
            "that solve with annotation on."
        )
    return (
        f"The objective does not read the state {function.name()}, or only through later time "
        "steps, or that state does not depend on the control. Pass what the objective itself "
        "reads. In a time loop, make any Control(u) right before the objective reads u."
    )
