"""The controls that satisfy the bounds and constraints, and which of those hold at a point."""

import numpy as np
import scipy.optimize

from ..errors import HDSAError
from ..fields.vectors import Mask, Rows, Vector, anywhere, total
from ..hessian.scaling import Scaling
from .bounds import Box
from .constraints import Constraints

# Of the control's size: interior-point methods stop about this far short of a limit.
ACTIVE_DISTANCE = 1e-3
FEASIBILITY_TOLERANCE = 1e-12  # of the control's size: the violation that is left to round-off
# The same, for a limit on the state, which is only as exact as its solver.
STATE_LIMIT_TOLERANCE = 1e-6
# Of the gradient: a multiplier so small is the error of the search for it.
NEGLIGIBLE_MULTIPLIER = 1e-7
# Of a vector: a projection that leaves no more has left only round-off.
PROJECTION_ROUND_OFF = 1e-11


def _shortest_step(
    scaling: Scaling,
    load: Vector,
    box: Box,
    values: np.ndarray,
    rows: Rows,
    equalities: Mask,
) -> tuple[Vector, np.ndarray]:
    """min ½ ‖s‖² + load · s with values + rows s ≥ 0 in the box, and its multipliers λ.

    It is solved by its dual, since s = clip(D⁻¹ (rowsᵀ λ − load)). All must be of order one.
    """

    def step(multipliers: np.ndarray) -> Vector:
        return np.clip((multipliers @ rows - load) / scaling.diagonal, *box)

    def negative_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        s = step(multipliers)
        residual = values + scaling.layout.gram(rows, s)
        primal = scaling.norm(s) ** 2 / 2 + scaling.layout.dot(load, s)
        return multipliers @ residual - primal, residual

    multipliers = np.zeros(len(values))
    if len(values):
        limits = [(-1e9 if equality else 0, 1e9) for equality in equalities]
        options = {"ftol": 0.0, "gtol": 1e-10, "maxiter": 500, "maxls": 50}
        found = scipy.optimize.minimize(
            negative_dual, multipliers, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        multipliers = scaling.comm.bcast(found.x)
    return step(multipliers), multipliers


class FeasibleSet:
    """Distances are in the Hessian's ``diagonal`` D, in which projecting on a box is clipping."""

    def __init__(self, box: Box, constraints: Constraints, scaling: Scaling) -> None:
        self.box = box
        self.constraints = constraints
        self._scaling = scaling

    @property
    def is_everything(self) -> bool:
        return not (self.constraints or anywhere(self._scaling.comm, np.isfinite(self.box)))

    def sizes(self, z: Vector) -> Vector:
        """Of each field. One that is nearly zero gets the value that is as long as the whole."""
        scaling = self._scaling
        layout = scaling.layout
        lengths = [total(scaling.comm, scaling.diagonal[field.span]) for field in layout.fields]
        shared = scaling.norm(z) / np.sqrt(layout.spread(lengths))
        return np.maximum(layout.sizes(z), ACTIVE_DISTANCE * shared)

    def linearised(self, z: Vector) -> tuple[np.ndarray, Rows, np.ndarray]:
        """c(z) and c′(z), scaled so that c is a distance, and the norms that scale them."""
        scaling = self._scaling
        rows = self.constraints.jacobian(z) * scaling.optimised
        norms = np.sqrt(scaling.comm.allreduce((rows**2 / scaling.diagonal).sum(axis=1)))
        norms[norms == 0] = 1.0
        return self.constraints.values(z) / norms, rows / norms[:, None], norms

    def violation(self, z: Vector) -> float:
        """About how far ``z`` is from the constraint that it violates most."""
        return float(self.constraints.violations(self.linearised(z)[0]).max(initial=0.0))

    def project(self, z: Vector) -> Vector:
        """A feasible control near ``z``: Newton's method on c, with the shortest steps."""
        z = np.clip(z, *self.box)
        if not self.constraints:
            return z
        size = self._scaling.norm(z) + self.violation(z)
        unit = np.inf
        for _ in range(50):
            before = unit
            unit = self.violation(z)
            has_stalled = (
                self.constraints.on_state and before / 2 < unit <= STATE_LIMIT_TOLERANCE * size
            )
            if unit <= FEASIBILITY_TOLERANCE * size or has_stalled:
                return z
            values, rows, _ = self.linearised(z)
            room = Box(*((bound - z) / unit for bound in self.box))
            step, _ = _shortest_step(
                self._scaling, 0 * z, room, values / unit, rows, self.constraints.equalities
            )
            z = np.clip(self.box.snapped(z + unit * step), *self.box)
        raise HDSAError(
            "No control near the optimum satisfies the bounds and constraints together. Check "
            "their signs: an InequalityConstraint means function(z) >= 0. A limit on the state "
            "may also be out of the expensive model's reach."
        )


class ActiveSet:
    """The KKT conditions at ``z``: gradient = Σ_i λ_i c_i′ + what the bounds hold + ``residual``.

    They follow from the steepest descent that the nearby bounds and constraints allow.

    Attributes
    ----------
    at_lower, at_upper, free
        The unknowns that the gradient presses against a bound, and the other optimised ones.
    multipliers
        λ
    normals
        The gradients of the active constraints, on the free unknowns.
    balanced_gradient
        The part of the gradient that the bounds and constraints hold. The rest is the error of the
        user's optimiser. The paper leaves that out, so that no discrepancy means no step.
    """

    def __init__(
        self, feasible: FeasibleSet, z: Vector, gradient: Vector, scaling: Scaling
    ) -> None:
        self._scaling = scaling
        whole_gradient = gradient
        gradient = gradient * scaling.optimised
        unit = scaling.norm(gradient / scaling.diagonal) or 1.0
        values, rows, norms = feasible.linearised(z)
        equalities = feasible.constraints.equalities
        sizes = feasible.sizes(z)
        close = equalities | (
            values
            <= ACTIVE_DISTANCE * scaling.norm(z) + FEASIBILITY_TOLERANCE * scaling.norm(sizes)
        )
        lower, upper = (bound - z for bound in feasible.box)
        room = Box(
            np.where(-lower <= ACTIVE_DISTANCE * sizes, np.minimum(lower, 0) / unit, -np.inf),
            np.where(upper <= ACTIVE_DISTANCE * sizes, np.maximum(upper, 0) / unit, np.inf),
        )
        multipliers = np.zeros(len(values))
        step, multipliers[close] = _shortest_step(
            scaling, gradient / unit, room, 0 * values[close], rows[close], equalities[close]
        )
        pressure = gradient / unit - multipliers @ rows
        is_pressed = np.abs(pressure) > NEGLIGIBLE_MULTIPLIER * np.abs(gradient) / unit
        self.at_lower = is_pressed & (pressure > 0) & (step == room.lower)
        self.at_upper = is_pressed & (pressure < 0) & (step == room.upper)
        self.free = scaling.optimised & ~self.at_lower & ~self.at_upper
        self.multipliers = unit * multipliers / norms
        self.normals = rows[equalities | (multipliers > NEGLIGIBLE_MULTIPLIER)] * self.free
        gram = scaling.layout.gram(self.normals / scaling.diagonal, self.normals)
        self._inverse_gram = np.linalg.pinv(gram, 1e-12)
        self.residual = self.tangential_dual(gradient)
        self.balanced_gradient = whole_gradient - self.residual

    def tangential(self, direction: Vector) -> Vector:
        """Π direction, which moves no active bound or constraint: Π = I − D⁻¹ Aᵀ (A D⁻¹ Aᵀ)⁺ A."""
        scaling = self._scaling
        result = direction * self.free
        if not len(self.normals):
            return result
        size = scaling.norm(result)
        # The second pass takes off the round-off of the first. At a corner, that is all there is.
        for _ in range(2):
            along = self._inverse_gram @ scaling.layout.gram(self.normals, result)
            result = result - along @ self.normals / scaling.diagonal
        if scaling.norm(result) <= PROJECTION_ROUND_OFF * size:
            return np.zeros_like(result)
        return result

    def tangential_dual(self, dual: Vector) -> Vector:
        """Πᵀ dual"""
        return self._scaling.diagonal * self.tangential(dual / self._scaling.diagonal)
