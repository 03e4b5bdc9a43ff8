"""All equality and inequality constraints, as one function c(z) of a vector."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Self, TypeAlias

import numpy as np
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, InequalityConstraint

from ..errors import HDSAError
from ..fields.vectors import Action, Rows, Vector, largest
from ..model.blocks import watching_adjoints
from ..model.corrected import Trail
from ..model.correction import Correction
from ..model.objective import Point
from .adapters import JACOBIAN_TOLERANCE, Part, adapted, jacobian_error
from .bounds import Box
from .limits import Limit, LimitRows, TapedConstraint

AnyConstraint: TypeAlias = Constraint | TapedConstraint
GivenConstraints: TypeAlias = AnyConstraint | Iterable[AnyConstraint] | None

# Of central differences, relative to the control: about the cube root of round-off.
JACOBIAN_STEP = 1e-5
# A Jacobian is tested this far inside the bounds, relative to the control, since a power such as
# z**1.5 is not smooth on them.
JACOBIAN_TEST_MARGIN = 1e-3


def constraint_list(given: GivenConstraints) -> list[AnyConstraint]:
    if isinstance(given, (EqualityConstraint, InequalityConstraint, TapedConstraint)):
        return [given]
    if given is not None and (isinstance(given, (str, dict)) or not isinstance(given, Iterable)):
        raise HDSAError(
            "constraints must be pyadjoint's EqualityConstraint or InequalityConstraint, a "
            f"TapedConstraint, or a list of these, but holds a {type(given).__name__}."
        )
    return [constraint for item in given or () for constraint in constraint_list(item)]


class Constraints:
    """c(z) = 0 in the rows that are ``equalities``, and c(z) ≥ 0 in the others.

    They are only ever evaluated within the ``box``. ``point`` is the replay at the optimum.

    Attributes
    ----------
    limits, on_state
        Those of each `TapedConstraint`, and the ones among them that read the state.
    involved
        The unknowns that some constraint reads.
    on_cheap_model
        The names of the other constraints that are differentiated through the state.
    """

    def __init__(self, point: Point, given: Sequence[AnyConstraint], box: Box) -> None:
        model = point.model
        self._layout = layout = model.controls
        self._box = box
        self._point = point
        self.trail = Trail(point)
        # A field that lies on a bound of zero has no size of its own but round-off.
        widths = np.nan_to_num(box.upper - box.lower, posinf=0.0)
        self._sizes = layout.sizes(np.maximum(np.abs(point.z), JACOBIAN_STEP * widths))
        inside = box.inside(point.z, JACOBIAN_TEST_MARGIN * self._sizes)
        # Two steps have one sign, so that errors do not cancel, and two are far from uniform.
        shapes = np.array([np.tanh(layout.noise(seed)) for seed in range(4)])
        shapes[:2] = np.abs(shapes[:2])
        steps = shapes * np.minimum(JACOBIAN_STEP * self._sizes, (box.upper - box.lower) / 2)
        taped = [item for item in given if isinstance(item, TapedConstraint)]
        self.limits = [LimitRows(item, self.trail, i, inside) for i, item in enumerate(taped, 1)]
        for limit in self.limits:
            if not jacobian_error(layout, limit, inside, steps[:1]) <= JACOBIAN_TOLERANCE:
                raise HDSAError(
                    "The gradient of a TapedConstraint's functional is not the derivative of its "
                    "value. Run pyadjoint's taylor_test on it, and smooth any kink."
                )
        self.on_state = [limit for limit in self.limits if limit.reads_state]
        self._on_control: list[Part] = [limit for limit in self.limits if not limit.reads_state]
        self.on_cheap_model = []
        for constraint in (item for item in given if not isinstance(item, TapedConstraint)):
            with watching_adjoints([item.variable for item in model.cut.observed]) as reached:
                self._on_control.append(adapted(constraint, model.shapes, inside, steps))
                self._on_control[-1].jacobian(inside)
            if reached:
                self.on_cheap_model.append(type(constraint).__name__)
        self.equalities = np.concatenate([np.empty(0, bool), *(p.equalities for p in self._parts)])
        rows = self._rows(self._on_control, inside)
        nearby = self._rows(self._on_control, inside + steps[0])
        self._is_linear = not largest(layout.comm, nearby - rows)
        every = np.vstack([rows, nearby, self._rows(self.on_state, inside)])
        self.involved = np.count_nonzero(every, axis=0) > 0

    @property
    def _parts(self) -> list[Part]:
        return [*self._on_control, *self.on_state]

    def __len__(self) -> int:
        return len(self.equalities)

    def corrected(self, correction: Correction) -> Self:
        copies: dict[Part, LimitRows] = {limit: copy.copy(limit) for limit in self.limits}
        trail = Trail(correction.base) if correction.base else self.trail
        for limit in copies.values():
            limit.correct(correction, trail)
        other = copy.copy(self)
        other.trail = trail
        other.limits = list(copies.values())
        other.on_state = [copies[limit] for limit in self.on_state]
        other._on_control = [copies.get(part, part) for part in self._on_control]
        return other

    def predicted(self, z: Vector, correction: Correction) -> list[float]:
        """The value of each limit."""
        if not self.limits:
            return []
        with closing((correction.base or self._point).moved(z)) as point:
            numbers = point.numbers(correction.at(z, point.state))
        return [numbers[t] + correction.for_target(t).bias_at(z) for t in range(1, len(numbers))]

    def are_kept_at_optimum(self, correction: Correction) -> bool:
        """Whether the cheap optimum keeps the limits that this correction changes."""
        changed = [
            limit
            for limit in self.limits
            if limit.reads_state or correction.for_target(limit.target).bias
        ]
        values = self.predicted(self._point.z, correction) if changed else []
        return not any(limit.violation(values[limit.target - 1]) for limit in changed)

    def worst_violation(self, values: Sequence[float]) -> float:
        """Of the limits, when they have these ``values``, as a share of the limit."""
        return max((limit.violation(v) for limit, v in zip(self.limits, values)), default=0.0)

    def report(
        self,
        on_tape: Sequence[Sequence[float]],
        own: Sequence[Sequence[float | None]],
        new: Sequence[float],
    ) -> tuple[Limit, ...]:
        """From each run's values, the tape's and the simulator's ``own``, and the ``new`` ones."""
        rows = zip(self.limits, zip(*on_tape), zip(*own), new)
        return tuple(limit.report(taped, given, value) for limit, taped, given, value in rows)

    def values(self, z: Vector) -> np.ndarray:
        z = np.clip(z, *self._box)
        values = np.concatenate([np.empty(0), *(part.values(z) for part in self._parts)])
        if not np.isfinite(values).all():
            raise HDSAError("A constraint is NaN or infinite. Add bounds where it is defined.")
        return values

    def _rows(self, parts: Sequence[Part], z: Vector) -> Rows:
        z = np.clip(z, *self._box)
        rows = np.vstack([np.empty((0, z.size)), *(part.jacobian(z) for part in parts)])
        return self._layout.finite(rows, "A constraint's Jacobian")

    def jacobian(self, z: Vector) -> Rows:
        return self._rows(self._parts, z)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.equalities, np.abs(values), np.maximum(-values, 0))

    def active_limits(self, multipliers: np.ndarray) -> Iterator[tuple[LimitRows, float]]:
        """The limits on the state that have a part in Σ_i λ_i c_i, and their factors in it."""
        ends = np.cumsum([len(part.equalities) for part in self._parts], dtype=int)
        pieces = np.split(multipliers, ends)[len(self._on_control) :]
        for limit, own in zip(self.on_state, pieces):
            if own.any():
                yield limit, limit.factor(own)

    def hessian(self, z: Vector, multipliers: np.ndarray) -> Action:
        """Σ_i λ_i c_i″(z). Few constraints bring it, so it comes from differences of c′."""
        inside = self._box.inside(z, JACOBIAN_STEP * self._sizes)
        parts = self._on_control
        own = multipliers[: sum(len(part.equalities) for part in parts)]

        def action(direction: Vector) -> Vector:
            result = np.zeros_like(direction)
            for limit, factor in self.active_limits(multipliers):
                result += factor * limit.corrected(np.clip(z, *self._box))[2](direction)
            if self._is_linear or not own.any():
                return result
            h = JACOBIAN_STEP / (largest(self._layout.comm, direction / self._sizes) or 1.0)
            ahead, behind = (self._rows(parts, inside + sign * h * direction) for sign in (1, -1))
            return result + own @ (ahead - behind) / (2 * h)

        return action
