"""The controls that satisfy the bounds and constraints, and which of those hold at a point."""

import numpy as np
import scipy.optimize

from ..errors import HDSAError
from ..fields.vectors import Mask, Rows, Vector, anywhere, largest, symmetric_eigenpairs
from .bounds import Box
from .constraints import Constraints
from .hessian import HessianSolver

NEAR = 1e-3  # of the control's size: interior-point methods stop about this far short of a limit
FEASIBLE = 1e-12  # of the control's size: the violation that is left to round-off


class FeasibleSet:
    """Distances are in the Hessian's ``diagonal`` D, in which projecting on a box is clipping."""

    def __init__(self, box: Box, constraints: Constraints, solver: HessianSolver) -> None:
        self.box, self.constraints, self._solver = box, constraints, solver

    @property
    def is_everything(self) -> bool:
        return not (self.constraints or anywhere(self._solver.comm, np.isfinite(self.box)))

    def linearised(self, z: Vector) -> tuple[np.ndarray, Rows, np.ndarray]:
        """c(z) and c′(z), scaled so that c is a distance, and the norms that scale them."""
        solver = self._solver
        rows = self.constraints.jacobian(z) * solver.optimised
        norms = np.sqrt(solver.comm.allreduce((rows**2 / solver.diagonal).sum(axis=1)))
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
        size = self._solver.norm(z) + self.violation(z)
        for _ in range(50):
            if (violation := self.violation(z)) <= FEASIBLE * size:
                return z
            z = self._project_linearised(z, violation)
        raise HDSAError(
            "No control near the optimum satisfies the bounds and constraints together. Check "
            "their signs: an InequalityConstraint means function(z) >= 0."
        )

    def _project_linearised(self, z: Vector, unit: float) -> Vector:
        """min ½ ‖s‖² with c + A s ≥ 0 in the box, by its dual: z + s = clip(z + D⁻¹ Aᵀ λ)."""
        solver, (values, rows, _) = self._solver, self.linearised(z)
        lower, upper = ((bound - z) / unit for bound in self.box)

        def step(multipliers: np.ndarray) -> Vector:
            return np.clip(multipliers @ rows / solver.diagonal, lower, upper)

        def negative_dual(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
            s = step(multipliers)
            residual = values / unit + solver.layout.gram(rows, s)
            return multipliers @ residual - solver.norm(s) ** 2 / 2, residual

        limits = [(-1e9 if equality else 0, 1e9) for equality in self.constraints.equalities]
        options = {"ftol": 0.0, "gtol": 1e-9, "maxiter": 200}
        found = scipy.optimize.minimize(
            negative_dual, 0 * values, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        return np.clip(self.box.snapped(z + unit * step(solver.comm.bcast(found.x))), *self.box)


class ActiveSet:
    """The KKT conditions at ``z``: gradient = Σ_i λ_i c_i′ + what the bounds hold + ``residual``.

    Attributes
    ----------
    at_lower, at_upper, free
        The unknowns that the gradient presses against a bound, and the other optimised ones.
    multipliers
        λ, by least squares on the free unknowns.
    normals
        The gradients of the active constraints, on the free unknowns.
    """

    def __init__(
        self, feasible: FeasibleSet, z: Vector, gradient: Vector, solver: HessianSolver
    ) -> None:
        self._solver, (lower, upper) = solver, feasible.box
        values, rows, norms = feasible.linearised(z)
        equalities = feasible.constraints.equalities
        close = equalities | (values <= NEAR * solver.norm(z))
        sizes = np.zeros(z.size)
        for span in solver.layout.entries:
            sizes[span] = largest(solver.comm, z[span])
        self.free = solver.optimised & (np.minimum(z - lower, upper - z) > NEAR * sizes)
        multipliers = np.zeros(len(values))
        # The multipliers and the active bounds depend on each other.
        for _ in range(10):
            if close.any():
                multipliers[close] = self._fit(rows[close], equalities[close], gradient)
            rest, before = gradient - multipliers @ rows, self.free
            near = np.minimum(np.abs(rest) / solver.diagonal, NEAR * sizes)
            self.at_lower = solver.optimised & (z - lower <= near) & (rest > 0)
            self.at_upper = solver.optimised & (upper - z <= near) & (rest < 0)
            self.free = solver.optimised & ~self.at_lower & ~self.at_upper
            if not anywhere(solver.comm, self.free != before):
                break
        self.multipliers, self.residual = multipliers / norms, rest * self.free
        self.normals = rows[equalities | (multipliers > 0)] * self.free
        self._inverse_gram = np.linalg.pinv(self._gram(self.normals, self.normals), 1e-12)

    def _gram(self, rows: Rows, duals: Rows | Vector) -> np.ndarray:
        return self._solver.layout.gram(rows / self._solver.diagonal, duals)

    def _fit(self, rows: Rows, equalities: Mask, gradient: Vector) -> np.ndarray:
        """min ‖gradient − Aᵀ λ‖ on the free unknowns, with λ ≥ 0 for the inequalities."""
        rows = rows * self.free
        squares, modes = symmetric_eigenpairs(self._solver.comm, self._gram(rows, rows))
        roots = np.sqrt(np.maximum(squares, 0) + 1e-14)
        target = modes.T @ self._gram(rows, gradient) / roots
        unit = np.abs(target).max() or 1.0
        limits = np.where(equalities, -np.inf, 0.0), np.inf
        return unit * scipy.optimize.lsq_linear((modes * roots).T, target / unit, limits, "bvls").x

    def tangential(self, direction: Vector) -> Vector:
        """Π direction, which moves no active bound or constraint: Π = I − D⁻¹ Aᵀ (A D⁻¹ Aᵀ)⁺ A."""
        along = self._inverse_gram @ self._solver.layout.gram(self.normals, direction)
        return direction * self.free - along @ self.normals / self._solver.diagonal

    def tangential_dual(self, dual: Vector) -> Vector:
        """Πᵀ dual"""
        return dual * self.free - self._inverse_gram @ self._gram(self.normals, dual) @ self.normals
