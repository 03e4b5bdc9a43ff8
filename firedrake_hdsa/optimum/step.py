"""The minimum of the quadratic model about the low-fidelity optimum."""

from collections.abc import Callable

import numpy as np

from ..errors import HDSAError, warn
from ..fields.eigen import leading_eigenpairs
from ..fields.vectors import Action, Vector, anywhere, largest
from .bounds import Box
from .hessian import NEGATIVE_CURVATURE, HessianSolver
from .optimiser import minimise


class QuadraticModel:
    """min (μ + b)ᵀ s + ½ sᵀ H s with z̃ + s within ``bounds``, for any perturbation b.

    μ is the part of the low-fidelity gradient that the bounds hold back. The rest is the error of
    the user's optimiser. It is left out, as in the paper, so that b = 0 gives s = 0.
    """

    def __init__(
        self,
        optimum: Vector,
        gradient: Vector,
        bounds: Box,
        solver: HessianSolver,
    ) -> None:
        self._optimum, self._gradient, self._bounds, self._solver = (
            optimum,
            gradient,
            bounds,
            solver,
        )
        lower, upper = bounds
        # Interior-point methods stop just short of a bound.
        near = np.abs(gradient) / solver.diagonal
        for span in solver.layout.entries:
            near[span] = np.minimum(near[span], 1e-3 * largest(solver.comm, optimum[span]))
        self._low = solver.optimised & (optimum - lower <= near) & (gradient > 0)
        self._high = solver.optimised & (upper - optimum <= near) & (gradient < 0)
        self.free = solver.optimised & ~self._low & ~self._high
        self._multiplier = gradient * (self._low | self._high)

    def minimum(self, perturbation: Vector, tick: Callable[[], None] | None = None) -> Vector:
        solver, optimum, (lower, upper) = self._solver, self._optimum, self._bounds
        comm, linear = solver.comm, self._multiplier + perturbation
        # First try the bounds that were active. Without bounds, that is all there is to do.
        step = np.where(self._low, lower - optimum, np.where(self._high, upper - optimum, 0.0))
        rhs = linear + solver.apply(step) if anywhere(comm, step) else linear
        step = step - solver.solve(rhs, self.free, tick=tick)
        z = optimum + step
        wrong = self.free & ((z < lower) | (z > upper))
        if anywhere(comm, self._low | self._high):
            slope = linear + solver.apply(step)
            wrong |= (self._low & (slope < 0)) | (self._high & (slope > 0))
        if not anywhere(comm, wrong):
            return np.clip(z, lower, upper)
        convex = solver.convex(solver.apply, solver.optimised)

        def model(z: Vector) -> tuple[float, Vector, Action]:
            curved = solver.apply(z - optimum)
            return solver.layout.dot(linear + curved / 2, z - optimum), linear + curved, convex

        z, failure = minimise(model, z, self._bounds, solver)
        if failure:
            raise HDSAError(
                f"The bound-constrained update did not converge ({failure}). Raise tao_max_it in "
                "solver_parameters, or regularise more."
            )
        return z

    def truncated_inverse(self, rank: int, covariance: Action) -> Action:
        """H⁻¹ on the ``rank`` leading eigenvectors of H v = ρ W v, where W⁻¹ is ``covariance``."""
        solver, free = self._solver, self.free
        found = leading_eigenpairs(
            solver.layout,
            lambda x: free * solver.apply(x),
            lambda x: free * covariance(free * x),
            rank,
        )
        if found is None:
            raise HDSAError(
                f"The Hessian's {rank} leading eigenvectors did not converge. Lower rank, or "
                "separate the eigenvalues with the prior's control_epsilon."
            )
        values, vectors = found
        if (values <= 0).any():
            raise HDSAError(NEGATIVE_CURVATURE)
        return lambda dual: (solver.layout.gram(vectors, dual) / values) @ vectors

    def check_stationary(self, perturbation: Vector, z: Vector) -> None:
        """Warn if finishing the user's optimisation would move the control comparably far."""
        solver, free, dot = self._solver, self.free, self._solver.layout.dot
        if solver.dual_norm(self._gradient, free) <= 1e-3 * solver.dual_norm(perturbation, free):
            return
        newton = solver.solve(self._gradient, free, estimate=20)
        left, done = dot(newton, self._gradient), abs(dot(z - self._optimum, perturbation))
        if left > 0.2**2 * done and solver.norm(newton) > 1e-5 * solver.norm(self._optimum):
            ratio = f"{np.sqrt(left / done):.2g} times as large as" if done else "larger than"
            warn(
                "The optimum is far from stationary: the Newton step that is left in the "
                f"low-fidelity problem is {ratio} the correction. Converge the optimiser further, "
                "pass the bounds that it had, or use method='reoptimize'."
            )
