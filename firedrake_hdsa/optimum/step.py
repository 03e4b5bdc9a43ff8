"""The quadratic model about the low-fidelity optimum, and its minimum."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg

from ..errors import HDSAError
from ..fields.eigen import leading_direction, leading_eigenpairs
from ..fields.linalg import Parameters
from ..fields.vectors import Action, Rows, Vector, anywhere
from .conjugate import Memory
from .feasible import ActiveSet, FeasibleSet
from .hessian import DAMPED, EXACT, HessianSolver, WeakCurvature
from .lagrangian import minimise_feasible
from .optimiser import Budget


class QuadraticModel:
    """min qᵀ s + ½ sᵀ (H + μ W) s with z̃ + s feasible, for any slope q and damping μ.

    Each solve raises `WeakCurvature` where H + μ W does not exceed ``least`` W.

    Attributes
    ----------
    active
        The bounds and constraints that hold at z̃.
    """

    def __init__(
        self, optimum: Vector, gradient: Vector, feasible: FeasibleSet, solver: HessianSolver
    ) -> None:
        self._optimum, self._feasible, self._solver = optimum, feasible, solver
        self.active = ActiveSet(feasible, optimum, gradient, solver)
        self._constraint_hessian = feasible.constraints.hessian(optimum, self.active.multipliers)
        self._memories: dict[float, Memory] | None = None

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """For many solves. Nothing is kept beyond them, so that equal calls give equal results."""
        self._memories = {}
        try:
            yield
        finally:
            self._memories = None

    def reduced_hessian(self, direction: Vector, damping: float = 0.0) -> Vector:
        """Πᵀ (H − Σ_i λ_i c_i″ + μ W) Π direction: the Lagrangian's, along the active set."""
        direction = self.active.tangential(direction)
        image = self._solver.apply(direction, damping) - self._constraint_hessian(direction)
        return self.active.tangential_dual(image)

    def precondition(self, dual: Vector) -> Vector:
        active = self.active
        return active.tangential(
            self._solver.precondition(active.tangential_dual(dual), active.free)
        )

    def solve(
        self, rhs: Vector, damping: float, accuracy: Parameters, least: float = 0.0
    ) -> Vector:
        """The `reduced_hessian`'s inverse times ``rhs``."""
        solver, active = self._solver, self.active
        operator = solver.requiring_curvature(lambda x: self.reduced_hessian(x, damping), least)
        memory = None
        if self._memories is not None:
            memory = self._memories.setdefault(damping, Memory(solver.layout))
        rhs = active.tangential_dual(rhs)
        return solver.solve(operator, self.precondition, rhs, accuracy, memory)

    def minimum(self, slope: Vector, damping: float, least: float = 0.0) -> Vector:
        """First with the active set of z̃. Without bounds or constraints, that is all there is."""
        solver, active, optimum = self._solver, self.active, self._optimum
        comm, (lower, upper) = solver.comm, self._feasible.box
        step = np.select([active.at_lower, active.at_upper], [lower - optimum, upper - optimum])
        rhs = slope + solver.apply(step, damping) if anywhere(comm, step) else slope
        step = step - self.solve(rhs, damping, DAMPED if damping else EXACT, least)
        z = optimum + step
        changed = active.free & ((z < lower) | (z > upper))
        if anywhere(comm, active.at_lower | active.at_upper):
            pressure = slope + solver.apply(step, damping)
            changed |= (active.at_lower & (pressure < 0)) | (active.at_upper & (pressure > 0))
        if anywhere(comm, changed) or len(active.normals) or self._feasible.violation(z):
            return self._search(z, slope, damping, least)
        return np.clip(z, lower, upper)

    def _search(self, start: Vector, slope: Vector, damping: float, least: float) -> Vector:
        """Let the optimiser find the new active set. A curved constraint is kept as it is."""
        solver, optimum, feasible = self._solver, self._optimum, self._feasible

        def hessian(direction: Vector) -> Vector:
            return solver.apply(direction, damping)

        # Across a constraint, the curvature may well be negative.
        checked = hessian if feasible.constraints else solver.requiring_curvature(hessian, least)

        def model(z: Vector) -> tuple[float, Vector, Action]:
            curved = hessian(z - optimum)
            return solver.layout.dot(slope + curved / 2, z - optimum), slope + curved, checked

        budget = Budget.of(damping, len(feasible.constraints))
        z, failure = minimise_feasible(model, start, feasible, solver, budget)
        if failure and not damping:
            raise WeakCurvature(0.0)
        return z

    def truncated(self, rank: int, covariance: Action) -> "TruncatedModel":
        """The model on the ``rank`` leading eigenvectors of H v = ρ ``covariance``⁻¹ v."""
        free = self.active.free
        found = leading_eigenpairs(
            self._solver.layout, self.reduced_hessian, lambda x: free * covariance(free * x), rank
        )
        if found is None:
            raise HDSAError(
                f"The Hessian's {rank} leading eigenvectors did not converge. Lower rank, or "
                "separate the eigenvalues with the prior's control_epsilon."
            )
        return TruncatedModel(self._optimum, found[1], self._solver)

    def extreme_curvature(self, sign: int) -> float:
        """Roughly the largest eigenvalue of ``sign`` times the `reduced_hessian`, against W."""
        solver = self._solver
        return leading_direction(
            solver.layout,
            lambda x: sign * self.reduced_hessian(x),
            solver.metric,
            self.precondition,
            solver.probe(),
        )[0]


class TruncatedModel:
    """The `QuadraticModel` on the span of some vectors, with no bounds or constraints."""

    def __init__(self, optimum: Vector, vectors: Rows, solver: HessianSolver) -> None:
        self._optimum, self._vectors, self._layout = optimum, vectors, solver.layout
        self._duals = np.array(list(map(solver.metric, vectors)))
        self._hessian = solver.layout.gram(vectors, np.array(list(map(solver.apply, vectors))))
        self._metric = solver.layout.gram(vectors, self._duals)

    def project(self, step: Vector) -> Vector:
        """P step, the nearest in the span in the metric W."""
        return np.linalg.solve(self._metric, self._layout.gram(self._duals, step)) @ self._vectors

    def project_dual(self, dual: Vector) -> Vector:
        """Pᵀ dual"""
        return np.linalg.solve(self._metric, self._layout.gram(self._vectors, dual)) @ self._duals

    def nearest(self, z: Vector) -> Vector:
        return self._optimum + self.project(z - self._optimum)

    def minimum(self, slope: Vector, damping: float, least: float = 0.0) -> Vector:
        matrix = self._hessian + damping * self._metric
        if (lowest := scipy.linalg.eigvalsh(matrix, self._metric)[0]) <= least:
            raise WeakCurvature(lowest)
        weights = np.linalg.solve(matrix, self._layout.gram(self._vectors, slope))
        return self._optimum - weights @ self._vectors
