"""A replay that differs from the script's values or Jhat's: how far it may, and why it does."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from ...checks.replay import NEGLIGIBLE_GAP, REPLAY_TOLERANCE
from ...fields.vectors import Vector, anywhere, dot, norm, read
from ...model.protocol import Allowance, Evidence
from ...model.recording import Values, ancestors
from .. import internals
from ..memory.cache import CacheScope
from ..read.dataflow import DataFlow, boundary_expression
from ..solve.solves import SolveNode
from ..steps.forms import Assembly
from ..steps.nodes import ExplicitNode, Node
from ..steps.sweeps import evaluate
from ..steps.symbolic import terminals

# A solver's tolerance above which its result is not expected to meet the replay's.
LOOSE_SOLVER_TOLERANCE = 1e-7
# Times a loose solver's tolerance: its error, or else its residual, is within this.
ERROR_PER_TOLERANCE = 20
ERROR_GROWTH = 1e3  # and that error may have grown so much by the objective
MAX_TOLERANCE = 0.2  # of any tolerance

_AGAIN = "Then record and optimise again."
_SET_BACK = (
    "The tape does not keep a Constant's value. Set it back before this call, or use a Function in "
    "the R space. If you changed the model on purpose, record it again."
)


def _pyadjoint_differs(node: Node) -> bool:
    """Its replay starts a solver from zero, and drops some forms' compiler parameters."""
    if isinstance(node, SolveNode):
        is_reused = isinstance(node.block, internals.ReusedSolveBlock)
        return node.is_inexact or (is_reused and bool(node.equation.residual.options))
    function = node.function if isinstance(node, ExplicitNode) else None
    return isinstance(function, Assembly) and bool(function.options)


def allowance(
    nodes: Sequence[Node], replayed: Values, evidence: Evidence, scope: CacheScope
) -> Allowance:
    """Go on from a loose solver's own result if it is plausible, else widen what follows."""
    comm = scope.cache.comm
    values = dict(replayed)
    changed: set[BlockVariable] = set()
    tolerances: dict[BlockVariable, float] = {}
    for node in nodes:
        output = node.output
        inherited = max((tolerances.get(variable, 0.0) for variable in node.inputs), default=0.0)
        tolerances[output] = inherited
        if not changed.isdisjoint(node.inputs):
            values[output] = evaluate([node], values, scope)[output]
            changed.add(output)
        differs = evidence.by_pyadjoint and _pyadjoint_differs(node)
        loose = node.equation.settings.tolerance if isinstance(node, SolveNode) else 0.0
        if loose <= LOOSE_SOLVER_TOLERANCE and not differs:
            continue
        known = evidence.value(output)
        is_plausible = differs
        if known is not None and isinstance(node, SolveNode) and not differs:
            gap = norm(comm, values[output] - known) / (norm(comm, known) or 1.0)
            error = min(gap, node.relative_residual(values, known))
            is_plausible = error <= min(ERROR_PER_TOLERANCE * loose, MAX_TOLERANCE) + inherited
        if known is not None and is_plausible:
            values[output] = known
            tolerances[output] = 0.0
            changed.add(output)
        elif known is None or evidence.in_functions:
            tolerances[output] = max(
                inherited, MAX_TOLERANCE if differs else min(ERROR_GROWTH * loose, MAX_TOLERANCE)
            )
    return Allowance({variable: values[variable] for variable in changed}, tolerances)


def _describe(constant: fd.Constant) -> str:
    return f"{constant.name} = {', '.join(f'{value:g}' for value in constant.values())}"


class Mismatch:
    """Each cause is named only if the values show it."""

    def __init__(self, flow: DataFlow, replayed: Values, evidence: Evidence) -> None:
        self._flow = flow
        self._comm = flow.comm
        self._replayed = replayed
        self._evidence = evidence

    def _known(self, variable: BlockVariable) -> Vector | None:
        return self._evidence.value(variable) if variable in self._flow.producers else None

    def causes(self, nodes: Sequence[Node], first: BlockVariable) -> list[str]:
        """Of the ``first`` difference, which may have come from a step with no known value."""
        path = ancestors(nodes, [first])
        known = {node.output for node in path[:-1] if self._known(node.output) is not None}
        suspects = ancestors(path, [first], known)[::-1]
        if not suspects:
            return []
        found = [self._changed_constant(suspects[0])]
        for node in suspects:
            if isinstance(node, SolveNode):
                found += [self._boundary_data(node), self._inexact_solver(node)]
            found.append(self._overwritten_data(node))
        if len(suspects) == 1 and isinstance(suspects[0], ExplicitNode):
            found.append(self._by_elimination(suspects[0]))
        return [cause for cause in found if cause][:1]

    def _changed_constant(self, node: Node) -> str | None:
        """One Constant with which the step gives the known field, by the Gauss-Newton method."""
        comm = self._comm
        expected = self._known(node.output)
        is_number = isinstance(node.output.output, float)  # any Constant could explain one
        if is_number or expected is None or not isinstance(node, (SolveNode, ExplicitNode)):
            return None

        def residual(place: int, value: float) -> Vector:
            inputs = [self._replayed[variable] for variable in node.inputs]
            inputs[place] = np.array([value])
            if isinstance(node, SolveNode):
                return node.equation.free_residual([*inputs[: node.equation.unknown], expected])
            return node.function.value(inputs) - expected

        for place, variable in enumerate(node.inputs):
            constant = variable.output
            if not isinstance(constant, fd.Constant) or constant.ufl_shape:
                continue
            value = float(constant)
            h = 1e-6 * (abs(value) or 1.0)
            initial = norm(comm, residual(place, value))
            for _ in range(8):
                left = residual(place, value)
                slope = (residual(place, value + h) - left) / h
                if norm(comm, left) < NEGLIGIBLE_GAP * initial:
                    return f"The Constant {_describe(constant)} was {value:.4g} then. {_SET_BACK}"
                if not 0 < norm(comm, slope) < np.inf:
                    break
                value -= dot(comm, slope, left) / dot(comm, slope, slope)
        return None

    def _by_elimination(self, node: Node) -> str | None:
        """For a formula whose Functions all agree."""
        constants = [v.output for v in node.inputs if isinstance(v.output, fd.Constant)]
        result = node.output.output
        if isinstance(result, float) and constants:
            return (
                "The Functions that it reads agree, so a Constant has changed since: "
                f"{' or '.join(map(_describe, constants))}. {_SET_BACK}"
            )
        if isinstance(result, float) or constants or self._evidence.by_pyadjoint:
            return None
        return (
            f"All that it is made from agrees, so something that the tape does not record wrote to "
            f"{result.name()}, as .dat.data and assign(subset=...) do. Use solve, interpolate and "
            f"assign alone, with a mask Function for a subset. {_AGAIN}"
        )

    def _boundary_data(self, node: SolveNode) -> str | None:
        expected = self._known(node.output)
        if not self._evidence.by_pyadjoint or expected is None:
            return None
        gap = expected - self._replayed[node.output]
        on_boundary = gap * ~node.equation.boundary.free
        if norm(self._comm, on_boundary) <= NEGLIGIBLE_GAP * norm(self._comm, gap):
            return None
        data = [boundary_expression(bc) for bc in vars(node.block)["bcs"]]
        if isinstance(node.block, internals.ReusedSolveBlock):
            return f"Jhat ignores new Dirichlet data in a reused solver. Call solve(). {_AGAIN}"
        if not all(isinstance(item, fd.Function) or not terminals(item) for item in data):
            return (
                "Jhat does not follow a Function inside a DirichletBC's expression. Interpolate "
                f"the expression into a Function, and give that to DirichletBC. {_AGAIN}"
            )
        return "Its Dirichlet data differs."

    def _inexact_solver(self, node: SolveNode) -> str | None:
        name = node.output.output.name()
        if node.is_inexact:
            return (
                f"The lumped solve for {name} takes one step from that Function's value, which "
                f"the tape does not have. Solve into a new Function. {_AGAIN}"
            )
        if not (node.equation.linear and node.equation.settings.is_one_application):
            return None
        expected = self._known(node.output)
        if (
            expected is not None
            and node.relative_residual(self._replayed, expected) < REPLAY_TOLERANCE
        ):
            return None
        return (
            f"The solver for {name} applies a preconditioner once, which need not solve its "
            "equation. Give it a Krylov method, or write the lumped matrix as a form, with a "
            f"quadrature rule at the nodes. {_AGAIN}"
        )

    def _overwritten_data(self, node: Node) -> str | None:
        for variable in () if self._evidence.by_pyadjoint else node.inputs:
            data = variable.output
            is_data = isinstance(data, fd.Function) and variable not in self._flow.active
            if is_data and data.block_variable is variable:
                if anywhere(self._comm, read(data) != self._replayed[variable]):
                    return (
                        f"{data.name()} was overwritten where the tape does not see it, as through "
                        f".dat.data, so the tape has only its first value. Use assign. {_AGAIN}"
                    )
        return None
