"""Limits on other functionals of the same tape. One that reads the state gets its discrepancy."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import groupby, zip_longest

import numpy as np
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..errors import HDSAError, warn
from ..fields.vectors import Rows, Vector, anywhere, total
from ..method.discrepancy import Discrepancy
from ..model.branch import Branch
from ..model.corrected import CorrectedObjective, Trail
from ..model.correction import Correction
from ..model.objective import Model
from ..model.recording import ancestors, outputs
from ..model.wrappers import unwrap


@dataclass(frozen=True)
class TapedConstraint:
    """The constraint ``lower <= G(z) <= upper``, to pass as ``constraints``.

    Where ``G`` reads the state, it gets the same discrepancy as the objective. So the limit is held
    on the corrected model. Give the simulator's own value of it as ``RunResult(limits=...)``: that
    also corrects for what the cheap mesh loses.

    Parameters
    ----------
    G
        A ``ReducedFunctional`` on the same tape as ``Jhat``. Its value includes ``G.scale``.
    lower, upper
        The limits. Give at least one. Equal limits make an equality.

    Examples
    --------
    >>> drop = TapedConstraint(ReducedFunctional(assemble(p * ds(1)), control), upper=0.5)
    >>> z_new = update_control(Jhat, z_low, w, runs, constraints=drop)
    """

    G: AbstractReducedFunctional
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        try:
            unwrap(self.G)
        except HDSAError as error:
            raise HDSAError(f"G must be a ReducedFunctional, as Jhat must: {error}") from None
        given = [bound for bound in (self.lower, self.upper) if bound is not None]
        is_valid = all(isinstance(bound, numbers.Real) for bound in given)
        if not (is_valid and np.isfinite(given).any() and self.range[0] <= self.range[1]):
            raise HDSAError(
                "A TapedConstraint needs a number as lower=, as upper=, or as both with lower <= "
                f"upper, but has {self.lower!r} and {self.upper!r}."
            )

    @property
    def range(self) -> tuple[float, float]:
        """``lower`` and ``upper``, with infinity for one that is not given."""
        lower = -math.inf if self.lower is None else float(self.lower)
        return lower, math.inf if self.upper is None else float(self.upper)


@dataclass(frozen=True)
class Limit:
    """What is known of one `TapedConstraint`.

    Attributes
    ----------
    lower, upper
        Its limits. One that was not given is infinite.
    measured
        Its value at each run: the simulator's own, or else the tape's for the run's state.
    predicted
        Its value at the new control, by the corrected model.
    reads_state
        Whether it reads the state. If not, only the simulator's own values correct it.
    is_measured
        For each run, whether the value is the simulator's own.
    """

    lower: float
    upper: float
    measured: tuple[float, ...]
    predicted: float
    reads_state: bool
    is_measured: tuple[bool, ...] = ()

    def __str__(self) -> str:
        on_tape = "on the cheap mesh, from the run's state"
        if not self.reads_state:
            on_tape = "by the cheap model: it reads no listed state"
        runs = zip_longest(self.measured, self.is_measured, fillvalue=False)
        parts = [
            f"{', '.join(f'{value:.6g}' for value, _ in group)} ({'measured' if own else on_tape})"
            for own, group in groupby(runs, key=lambda run: run[1])
        ]
        return (
            f"[{self.lower:.6g}, {self.upper:.6g}]: {', '.join(parts)}, "
            f"then {self.predicted:.6g} (predicted)"
        )


class LimitRows:
    """A `TapedConstraint` as the rows ±(G − bound) of c(z). G is the model's ``target``."""

    def __init__(self, given: TapedConstraint, trail: Trail, target: int, z: Vector) -> None:
        model = trail.model
        self._trail = trail
        self.target = target
        self._functional = model.functionals[target]
        self.range = given.range
        is_equality = self.range[0] == self.range[1]
        sides = np.isfinite(self.range) & [True, not is_equality]
        self._signs = np.array([1.0, -1.0])[sides]
        self._bounds = np.array(self.range)[sides]
        self.equalities = np.full(len(self._signs), is_equality)
        self.reads_state = _reads_state(model, target)
        self._result = model.recording.targets[target]
        self.correct(Correction(Discrepancy.zero(model.controls, model.states, z)), trail)
        if not self.reads_state:  # then it needs no solve for the state
            self._branch = Branch(model.recording, model.controls, [self._result])
        # A limit of zero is judged against the change of G when the control doubles.
        change = model.controls.dot(np.abs(self.jacobian(z)[0]), np.abs(z))
        self._size = np.abs(self._bounds).max() or change or 1.0

    def correct(self, correction: Correction, trail: Trail) -> None:
        self.corrected = CorrectedObjective(trail, correction, self.target)
        self._bias = correction.for_target(self.target).bias

    def values(self, z: Vector) -> np.ndarray:
        if self.reads_state:
            return self._signs * (self.corrected.value(z) - self._bounds)
        number = total(self._trail.model.comm, self._branch.values(z)[self._result])
        bias = self._bias.value(z) if self._bias else 0.0
        return self._signs * (self._functional.combined(number)[0] + bias - self._bounds)

    def jacobian(self, z: Vector) -> Rows:
        if self.reads_state:
            return np.outer(self._signs, self.corrected(z)[1])
        values = self._branch.values(z)
        weight = self._functional.combined(total(self._trail.model.comm, values[self._result]))[1]
        gradient = self._functional.members.allreduce(weight * self._branch.gradient(values))
        return np.outer(self._signs, gradient + self._bias.gradient(z) if self._bias else gradient)

    def factor(self, multipliers: np.ndarray) -> float:
        """That of G in Σ_i λ_i c_i."""
        return float(multipliers @ self._signs)

    def violation(self, value: float) -> float:
        """As a share of the limit."""
        return float(max(self.range[0] - value, value - self.range[1], 0.0) / self._size)

    def report(
        self, on_tape: Sequence[float], own: Sequence[float | None], predicted: float
    ) -> Limit:
        """From its values at the runs: the tape's, and the simulator's ``own``."""
        values = tuple(taped if value is None else value for taped, value in zip(on_tape, own))
        is_measured = tuple(value is not None for value in own)
        return Limit(*self.range, values, predicted, self.reads_state, is_measured)


def _reads_state(model: Model, target: int) -> bool:
    """It also refuses a limit that cannot be held, and warns of one that may not be."""
    cut = model.cut
    if model.recording.targets[target] not in cut.active:
        raise HDSAError(
            "A TapedConstraint's functional does not depend on Jhat's control. Assemble it from "
            "the same control and state, after they are recorded."
        )
    listed = {item.variable for item in cut.observed}
    read = cut.read_by(target)
    # A filter of the control, or the motion of a mesh, leads to the state and needs no correction.
    functions = {id(variable.output) for variable in listed}
    before = {v for v in outputs(ancestors(cut.steps, listed)) if id(v.output) not in functions}
    for item in cut.uncorrected():
        if item.variable in read and item.variable not in before | listed:
            warn(
                f"A TapedConstraint reads {item.variable.output.name()}, which is not in state. So "
                "that part of it is held on the cheap model only. List it in state, and give it "
                "in each run."
            )
            break
    reads_state = anywhere(model.members, not listed.isdisjoint(read))
    if reads_state and model.functionals[target].members.size != model.members.size:
        raise HDSAError(
            "Each member of the ensemble has its own state, so a TapedConstraint that reads it "
            "needs an EnsembleReducedFunctional as G."
        )
    return reads_state
