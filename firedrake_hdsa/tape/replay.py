"""The check that the replay is the user's model: against the script's values, and against Jhat's.

Optimisers overwrite the tape, and users overwrite their Functions. So a difference counts only once
it is clear that the values belong to the control that they are compared at.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Literal, TypeAlias, cast

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError, warn
from ..fields import internals
from ..fields.ensemble import failing_together
from ..fields.reporting import stage
from ..fields.vectors import Vector, anywhere, dot, from_number, largest, norm, total
from .causes import Mismatch, name_of, remaining_cause, shown_cause
from .fallback import to_vector
from .model import Model, Point
from .nodes import ExplicitNode, Node, Values
from .solves import SolveNode
from .sweeps import ancestors, evaluate

Outcome: TypeAlias = Literal["passed", "failed", "not possible"]

TOLERANCE = 1e-4  # relative: what default solver tolerances can grow to
LOOSE = 1e-7  # a solver's tolerance above which its result is not expected to meet that
SLACK = 20  # times a loose solver's tolerance: its error, or else its residual, is within this
WIDEST = 0.2  # the tolerance after a loose solver whose own result is no longer known


@dataclass(frozen=True)
class Evidence:
    """The values of one evaluation. ``value`` is None for those that are lost."""

    source: str
    z: Vector
    value: Callable[[BlockVariable], Vector | None]
    by_pyadjoint: bool = False  # else by the script itself
    in_functions: bool = False  # which the user may have overwritten since


@stage("check_replay")
def check_replay(base: Point) -> dict[str, Outcome]:
    """Refuses on a mismatch, and warns if no comparison was possible."""
    model, outcomes = base.model, dict[str, Outcome]()
    with failing_together(model.members):
        for name, evidence in [("the script", _script(model)), ("Jhat", _last_evaluation(model))]:
            outcomes[f"replay against {name}"] = (
                _judge(base, evidence) if evidence else "not possible"
            )
        if set(outcomes.values()) == {"not possible"}:
            warn(
                "The replay of the tape could not be confirmed: neither the script's values nor "
                "Jhat's last evaluation are still whole. So a step that the tape missed would go "
                "unnoticed. Leave the control Function as it was recorded, or call Jhat(optimum) "
                "before you change any Constant."
            )
    return outcomes


def _on_tape(model: Model, variable: BlockVariable) -> Vector | None:
    if variable not in model.flow.producers or model.flow.is_discarded(variable):
        return None
    return None if variable.checkpoint is None else model.flow.value(variable, model.comm)


def _script(model: Model) -> Evidence | None:
    """An assembled number keeps the script's value for good. A Function keeps its last one."""
    last = {id(v.output): v for v in model.flow.producers}

    def value(variable: BlockVariable) -> Vector | None:
        if isinstance(variable.output, float) and variable in model.flow.producers:
            return from_number(model.comm, variable.output)
        if not model.replayed:
            return _on_tape(model, variable)
        is_last = last.get(id(variable.output)) is variable
        return to_vector(model.comm, variable.output) if is_last else None

    if not model.replayed:
        return Evidence("what the script computed", model.control_on_tape, value)
    if any(v.output.block_variable is not v for v in model.control_variables):
        return None
    z = model.join_control({v: to_vector(model.comm, v.output) for v in model.control_variables})
    return Evidence("what the script computed", z, value, in_functions=True)


def _last_evaluation(model: Model) -> Evidence | None:
    if not model.replayed or model.flow.repaired:
        return None
    source = "Jhat's last evaluation"
    return Evidence(source, model.control_on_tape, lambda v: _on_tape(model, v), by_pyadjoint=True)


def _judge(base: Point, evidence: Evidence) -> Outcome:
    model = base.model
    numbers, consistent = _numbers(model, evidence)
    if not numbers:
        return "not possible"
    try:
        with closing(base.moved(evidence.z, alone=True)) as point:
            comparison = _Comparison(point, evidence, numbers, consistent)
            mismatch = comparison.mismatch()
    except HDSAError:  # the model cannot be solved at what the control Function holds now
        if not model.replayed:
            raise
        return "not possible"
    if mismatch is None:
        return "passed"
    cause = shown_cause(model, mismatch)
    message = (
        f"Replaying the tape does not reproduce {evidence.source}: {name_of(mismatch.steps[0])} "
        f"differs, and the objective's terms by {mismatch.error:.1e}. "
        f"{cause or remaining_cause(mismatch)}"
    )
    # A step that its inputs reproduce proves that its control is the one that it was computed at.
    # The user may have solved again at another, so in their Functions only a number proves it.
    proofs = consistent if evidence.in_functions else consistent + comparison.agreeing
    unproven = [v for v in model.control_variables if not _reads(proofs, v)]
    if not (model.replayed and unproven) or (evidence.by_pyadjoint and cause):
        raise HDSAError(message)
    assigned = any(
        not anywhere(model.comm, evidence.z != z) for z in (base.z, model.control_on_tape)
    )
    if assigned or not consistent or any(_reads(_assembled(model), v) for v in unproven):
        return "not possible"
    warn(f"Unless the control Function was overwritten after the recording: {message}")
    return "failed"


def _assembled(model: Model) -> list[Node]:
    numbers = (node for node in model.cut.nodes if isinstance(node.output.output, float))
    return [node for node in numbers if isinstance(node.block, internals.AssembleBlock)]


def _numbers(model: Model, evidence: Evidence) -> tuple[list[Node], list[Node]]:
    """The numbers to compare, and those of them that their own inputs reproduce to round-off."""
    uses = Counter(v for node in model.cut.nodes for v in node.inputs)
    numbers, consistent = [], []
    for node in _assembled(model):
        if (known := evidence.value(node.output)) is None:
            continue
        if (found := _evaluated(model, node, evidence)) is not None:
            weights = [v for v in node.inputs if isinstance(v.output, fd.Constant) and uses[v] == 1]
            if norm(model.comm, found - known) <= 1e-12 * norm(model.comm, found):
                consistent.append(node)
            elif evidence.in_functions and weights:
                continue  # one may be changed on purpose between recording and optimising
        numbers.append(node)
    if not numbers and not evidence.in_functions:  # a schedule keeps the objective alone
        numbers = [n for n in model.cut.nodes[-1:] if evidence.value(n.output) is not None]
    return numbers, consistent


def _input(model: Model, variable: BlockVariable, evidence: Evidence) -> Vector | None:
    for given in (model.constants, model.split_control(evidence.z)):
        if variable in given:
            return given[variable]
    if (value := evidence.value(variable)) is not None or variable in model.flow.producers:
        return value
    # An interpolation inside a form has no value of its own on the tape.
    node = next(n for n in model.cut.nodes if n.output is variable)
    return _evaluated(model, node, evidence)


def _evaluated(model: Model, node: Node, evidence: Evidence) -> Vector | None:
    inputs = [x for v in node.inputs if (x := _input(model, v, evidence)) is not None]
    whole = isinstance(node, ExplicitNode) and len(inputs) == len(node.inputs)
    return node.function.value(inputs) if whole and isinstance(node, ExplicitNode) else None


def _reads(nodes: Sequence[Node], variable: BlockVariable) -> bool:
    functions = (v.output for node in nodes for v in node.inputs)
    return any((internals.parent_of(f) or [f])[0] is variable.output for f in functions)


class _Comparison:
    """The replay at ``point``, beside the evidence."""

    def __init__(
        self, point: Point, evidence: Evidence, numbers: list[Node], consistent: list[Node]
    ) -> None:
        self._point, self._evidence, self._comm = point, evidence, point.model.comm
        self._numbers, self._consistent = numbers, set(consistent)
        self._whole = not evidence.in_functions or len(consistent) == len(numbers)
        self._values: Values = {**point.values, **point.downstream(None)}
        self._tolerances: dict[BlockVariable, float] = {}
        self.agreeing: list[Node] = []  # the steps before a mismatch

    def mismatch(self) -> Mismatch | None:
        if not self._failures():
            return None
        self._values = self._point.all_values()
        self._allow_for_loose_solvers()
        if not (failures := self._failures()):
            return None
        error, number = failures[0]
        path = ancestors(self._point.model.cut.nodes, [number.output])
        gaps = {node.output: self._gap(node.output) for node in path}
        first = next((node for node in path if (gaps[node.output] or 0) > TOLERANCE / 100), number)
        known = {v for v, gap in gaps.items() if gap is not None and v is not first.output}
        self.agreeing = [node for node in path[: path.index(first)] if node.output in known]
        steps, evidence = ancestors(path, [first.output], known)[::-1], self._evidence
        expected = cast(Vector, evidence.value(first.output))
        return Mismatch(error, steps, expected, self._values, evidence.by_pyadjoint)

    def _gap(self, variable: BlockVariable) -> float | None:
        if (known := self._evidence.value(variable)) is None:
            return None
        value = self._values[variable]
        size = max(norm(self._comm, value), norm(self._comm, known))
        return norm(self._comm, value - known) / (size or 1.0)

    def _allow_for_loose_solvers(self) -> None:
        """Go on from a loose solver's own result if it is plausible, else widen what follows."""
        values, replaced = self._values, set[BlockVariable]()
        for node in self._point.model.cut.nodes:
            inherited = max((self._tolerances.get(v, 0.0) for v in node.inputs), default=0.0)
            self._tolerances[node.output] = inherited
            if not replaced.isdisjoint(node.inputs):
                values.update(evaluate([node], values, self._point.scope))
                replaced.add(node.output)
            if not isinstance(node, SolveNode):
                continue
            loose, known = node.equation.settings.tolerance, self._evidence.value(node.output)
            otherwise = self._evidence.by_pyadjoint and node.pyadjoint_differs
            if loose <= LOOSE and not otherwise:
                continue
            if known is not None and (
                otherwise
                or min(self._gap(node.output) or 0, node.relative_residual(values, known))
                <= min(SLACK * loose, WIDEST) + inherited
            ):
                values[node.output], self._tolerances[node.output] = known, 0.0
                replaced.add(node.output)
            elif known is None or not self._whole:
                widened = WIDEST if otherwise else min(1e3 * loose, WIDEST)
                self._tolerances[node.output] = max(inherited, widened)

    def _failures(self) -> list[tuple[float, Node]]:
        errors = [(self._error(node), node) for node in self._numbers]
        return [
            (error, node)
            for error, node in errors
            if not error <= max(TOLERANCE, self._tolerances.get(node.output, 0.0))
        ]

    def _error(self, node: Node) -> float:
        """Of a number N and its inputs x, relative to |N| + |∂N/∂x| · |x|.

        The inputs count too, because near a minimum N itself hardly changes with them.
        """
        comm, model, evidence = self._comm, self._point.model, self._evidence
        if any(v not in self._values for v in [node.output, *node.inputs]):
            self._values = self._point.all_values()
        value = total(comm, self._values[node.output])
        error = abs(value - total(comm, cast(Vector, evidence.value(node.output))))
        if not isinstance(node, ExplicitNode):
            return error / ((abs(value) + 1e-6 * abs(model.objective_variable.output)) or 1.0)
        inputs, size, worst = [self._values[v] for v in node.inputs], abs(value), 0.0
        for i, variable in enumerate(node.inputs):
            if variable not in model.active or not isinstance(variable.output, fd.Function):
                continue
            trusted = node in self._consistent or not evidence.in_functions
            known = _input(model, variable, evidence) if trusted else None
            gap = np.abs(inputs[i] - (inputs[i] if known is None else known))
            if error <= 1e-9 * size and not largest(comm, gap):
                continue
            if jacobian := node.function.jacobian(i, inputs, self._point.scope):
                weight = np.abs(jacobian.transpose(from_number(comm, 1.0)))
                scale = dot(comm, weight, np.abs(inputs[i]) + gap)
                size, worst = size + scale, max(worst, dot(comm, weight, gap) / (scale or 1.0))
        return max(worst, error / (size + error or 1.0))
