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
from .sweeps import ancestors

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


def _locate(item: fd.Function | Control, flow: DataFlow, needed: Sequence[Node]) -> Observed:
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
    for node in reversed(needed):
        if node.output.output is function:
            return Observed(node.output, field)
    if not any(variable.output is function for variable in flow.producers):
        raise HDSAError(
            f"The state {function.name()} is not on the tape as the result of any step. Pass the "
            "Function that the script solves for, not a copy or a vector component, and record "
            "that solve with annotation on."
        )
    raise HDSAError(
        f"The objective does not read the state {function.name()}, or that state does not depend "
        "on the control. Pass the Function that the solve gives and the objective reads."
    )


def _other_time_steps(nodes: Sequence[Node], state: set[BlockVariable]) -> set[BlockVariable]:
    """Every version of the state, and every result of the equations that lead to it."""
    solves = [node for node in ancestors(nodes, state) if isinstance(node, SolveNode)]
    functions = {id(v.output) for v in [*state, *(node.output for node in solves)]}
    equations = {n.equation for n in solves if not isinstance(n.block, internals.ProjectBlock)}
    return {
        node.output
        for node in nodes
        if id(node.output.output) in functions or getattr(node, "equation", None) in equations
    }


class Cut:
    """The nodes before and after the state.

    A discrepancy never feeds a later time step. So the cut also runs through the other time steps,
    with nothing added there.

    Attributes
    ----------
    observed
        Where each item of the state lies.
    variables
        The variables on the cut.
    model, replay
        The nodes before the cut, without and with those that only make initial guesses.
    objective
        The nodes after it.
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
        self.observed = [_locate(item, flow, needed) for item in state]
        listed = {item.variable for item in self.observed}
        if len({(item.variable, item.field) for item in self.observed}) < len(state):
            raise HDSAError(
                "state lists the same values twice. In a time loop, append Control(u) after each "
                "observed step, not u itself."
            )
        stops = listed | _other_time_steps(nodes, listed)
        self.objective = ancestors(nodes, [flow.objective], stops)
        inputs = dict.fromkeys(v for node in self.objective for v in node.inputs)
        self.variables = [v for v in inputs if v in stops and v not in flow.controls]
        self.replay = ancestors(nodes, self.variables, guesses=True)
        self.model = ancestors(nodes, self.variables)
        equations = {node.output: node.equation for node in nodes if isinstance(node, SolveNode)}
        for given, item in zip(state, self.observed):
            variable = item.variable
            others = [
                other
                for other in self.variables
                if other not in listed and not isinstance(given, Control)
                if other.output is variable.output
                or equations.get(other, 0) is equations.get(variable)
            ]
            self._require_read(variable, len(others))

    def _require_read(self, variable: BlockVariable, other_times: int) -> None:
        name = variable.output.name()
        if variable not in self.variables:
            raise HDSAError(
                f"The objective does not read the state {name}, or only through later time steps. "
                "Pass what the objective itself reads. In a time loop, make each Control(u) right "
                "before the objective reads u."
            )
        if other_times:
            raise HDSAError(
                f"The objective reads the state {name} at {other_times + 1} times, so a bare "
                "Function is ambiguous. Append Control(u) to a list at each observed step, and "
                "pass that list as state, with a list of Functions in each run."
            )
