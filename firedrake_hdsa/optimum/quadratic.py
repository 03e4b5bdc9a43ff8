"""The quadratic model about the low-fidelity optimum, and its minimum."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Self

import numpy as np
import scipy.linalg

from ..constraints.feasible import ActiveSet, FeasibleSet
from ..errors import HDSAError
from ..fields.eigen import leading_eigenpairs
from ..fields.vectors import Action, Rows, Vector, anywhere
from ..hessian.memory import Memory
from ..hessian.scaling import Scaling
from ..hessian.solver import DAMPED_SOLVE, UNDAMPED_SOLVE, Accuracy, HessianSolver, NotConvex
from ..method.update import updated_optimum
from ..model.objective import Derivatives
from ..model.shapes import Shapes
from .lagrangian import minimise_feasible
from .optimiser import Budget


class QuadraticModel:
    """min qᵀ s + ½ sᵀ (H + μ Ω) s with z̃ + s feasible, for any slope q and damping μ.

    Each solve raises `NotConvex` where H + μ Ω does not exceed ``least`` Ω, or is too weak to keep
    the step from crushing a cell of a moving mesh.

    Attributes
    ----------
    active
        The bounds and constraints that hold at z̃.
    """

    def __init__(
        self,
        optimum: Vector,
        gradient: Vector,
        feasible: FeasibleSet,
        solver: HessianSolver,
        scaling: Scaling,
        shapes: Shapes,
    ) -> None:
        self._shapes = shapes
        self._optimum = optimum
        self._feasible = feasible
        self._solver = solver
        self._scaling = scaling
        self.active = ActiveSet(feasible, optimum, gradient, scaling)
        self._constraint_hessian = feasible.constraints.hessian(optimum, self.active.multipliers)
        self._memory: Memory | None = None

    def within(self, feasible: FeasibleSet) -> Self:
        """The same model, to be minimised on another set."""
        other = copy.copy(self)
        other._feasible = feasible
        return other

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """For many solves. Nothing is kept beyond them, so that equal calls give equal results."""
        self._memory = Memory(self._scaling.layout, self._reduced_metric)
        try:
            yield
        finally:
            self._memory = None

    def reduced_hessian(self, direction: Vector, damping: float = 0.0) -> Vector:
        """Πᵀ (H − Σ_i λ_i c_i″ + μ Ω) Π direction: the Lagrangian's, along the active set."""
        direction = self.active.tangential(direction)
        image = self._scaling.damped(direction, damping) - self._constraint_hessian(direction)
        return self.active.tangential_dual(image)

    def _reduced_metric(self, direction: Vector) -> Vector:
        return self.active.tangential_dual(self._scaling.metric(self.active.tangential(direction)))

    def precondition(self, dual: Vector) -> Vector:
        active = self.active
        return active.tangential(
            self._scaling.precondition(active.tangential_dual(dual), active.free)
        )

    def _requiring_convexity(self, action: Action, least: float) -> Action:
        """``action``, which raises `NotConvex` where it does not exceed ``least`` Ω."""

        def checked(direction: Vector) -> Vector:
            image = action(direction)
            square = self._scaling.length(direction) ** 2
            energy = self._scaling.layout.dot(direction, image)
            if square and energy <= least * square:
                raise NotConvex(energy / square)
            return image

        return checked

    def state_weight(self, derivatives: Derivatives, shift: Vector | None) -> Vector:
        """The Lagrangian's derivative by the state: J_u, less each active limit's share."""
        weight = derivatives.state_gradient
        for limit, factor in self._feasible.constraints.active_limits(self.active.multipliers):
            own = Derivatives(derivatives.point, shift, target=limit.target)
            weight = weight - factor * own.state_gradient
        return weight

    def solve(self, rhs: Vector, damping: float, accuracy: Accuracy, least: float = 0.0) -> Vector:
        """The `reduced_hessian`'s inverse times ``rhs``."""
        operator = self._requiring_convexity(lambda x: self.reduced_hessian(x, damping), least)
        preconditioner: Action = self.precondition
        if self._memory is not None:
            preconditioner = self._memory.improved(preconditioner, damping)
            operator = self._memory.recording(operator, damping)
        return self._solver.solve(
            operator, preconditioner, self.active.tangential_dual(rhs), accuracy
        )

    def minimum(self, slope: Vector, damping: float, least: float = 0.0) -> Vector:
        """The paper's update, along the active set of z̃. If that set changes, TAO finishes."""
        scaling = self._scaling
        active = self.active
        optimum = self._optimum
        comm = scaling.comm
        lower, upper = self._feasible.box
        step = np.select([active.at_lower, active.at_upper], [lower - optimum, upper - optimum])
        rhs = slope + scaling.damped(step, damping) if anywhere(comm, step) else slope
        accuracy = DAMPED_SOLVE if damping else UNDAMPED_SOLVE
        solve_hessian = partial(self.solve, damping=damping, accuracy=accuracy, least=least)
        z = updated_optimum(optimum + step, rhs, solve_hessian)
        changed = active.free & ((z < lower) | (z > upper))
        if anywhere(comm, active.at_lower | active.at_upper):
            pressure = slope + scaling.damped(z - optimum, damping)
            changed |= (active.at_lower & (pressure < 0)) | (active.at_upper & (pressure > 0))
        if anywhere(comm, changed) or len(active.normals) or self._feasible.violation(z):
            z = self._search(
                self.uncrushed(np.clip(z, lower, upper), damping), slope, damping, least
            )
        return self.uncrushed(np.clip(z, lower, upper), damping)

    def uncrushed(self, z: Vector, damping: float) -> Vector:
        if self._shapes.crushes(z, self._optimum):
            raise NotConvex(damping)
        return z

    def _search(self, start: Vector, slope: Vector, damping: float, least: float) -> Vector:
        """Let the optimiser find the new active set. A curved constraint is kept as it is."""
        solver = self._solver
        scaling = self._scaling
        optimum = self._optimum
        feasible = self._feasible

        def hessian(direction: Vector) -> Vector:
            return scaling.damped(direction, damping)

        # Across a constraint, the convexity may well be negative.
        checked = hessian if feasible.constraints else self._requiring_convexity(hessian, least)

        def model(z: Vector) -> tuple[float, Vector, Action]:
            curved = hessian(z - optimum)
            return scaling.layout.dot(slope + curved / 2, z - optimum), slope + curved, checked

        budget = Budget.of(damping, len(feasible.constraints))
        if solver.is_by_differences:  # ``start`` may be as exact already as differences allow
            moving = self.active.tangential(slope / scaling.diagonal)
            budget.first_gradient = max(scaling.norm(moving), scaling.norm(start - optimum))
            budget.tolerance = solver.finest
        z, failure = minimise_feasible(model, start, feasible, solver, scaling, budget)
        if failure and not damping:
            raise NotConvex(0.0)
        return z

    def truncated(self, rank: int, covariance: Action) -> "TruncatedModel":
        """The model on the ``rank`` leading eigenvectors of H v = ρ ``covariance``⁻¹ v."""
        free = self.active.free
        layout = self._scaling.layout

        def inverse(dual: Vector) -> Vector:
            return free * covariance(free * dual)

        noises = (layout.noise(10 + seed) for seed in range(rank + 2))
        starts = [self.reduced_hessian(inverse(noise)) for noise in noises]
        tolerance = max(1e-8, 10 * self._solver.finest)
        found = leading_eigenpairs(
            layout,
            self.reduced_hessian,
            None,
            inverse,
            starts,
            count=rank,
            tolerance=tolerance,
            limit=200,
        )
        if not found.has_converged:
            raise HDSAError(
                f"The Hessian's {rank} leading eigenvectors did not converge. Lower rank, or "
                "separate the eigenvalues with the prior's control_epsilon."
            )
        return TruncatedModel(self._optimum, found.vectors, self._solver, self._scaling)

    def extreme_convexity(self, sign: int) -> float:
        """Roughly the largest eigenvalue of ``sign`` times the `reduced_hessian`, against Ω."""
        scaling = self._scaling
        found = leading_eigenpairs(
            scaling.layout,
            lambda x: sign * self.reduced_hessian(x),
            scaling.metric,
            self.precondition,
            [scaling.probe()],
        )
        return found.values[0]


class TruncatedModel:
    """The `QuadraticModel` on the span of some vectors, with no bounds or constraints."""

    def __init__(
        self, optimum: Vector, vectors: Rows, solver: HessianSolver, scaling: Scaling
    ) -> None:
        self._optimum = optimum
        self._vectors = vectors
        self._layout = scaling.layout
        self._duals = np.array(list(map(scaling.metric, vectors)))
        self._hessian = scaling.layout.gram(vectors, np.array(list(map(solver.apply, vectors))))
        self._metric = scaling.layout.gram(vectors, self._duals)

    def project(self, step: Vector) -> Vector:
        """P step, the nearest in the span in the metric Ω."""
        return np.linalg.solve(self._metric, self._layout.gram(self._duals, step)) @ self._vectors

    def project_dual(self, dual: Vector) -> Vector:
        """Pᵀ dual"""
        return np.linalg.solve(self._metric, self._layout.gram(self._vectors, dual)) @ self._duals

    def nearest(self, z: Vector) -> Vector:
        return self._optimum + self.project(z - self._optimum)

    def minimum(self, slope: Vector, damping: float, least: float = 0.0) -> Vector:
        matrix = self._hessian + damping * self._metric
        lowest = scipy.linalg.eigvalsh(matrix, self._metric)[0]
        if lowest <= least:
            raise NotConvex(lowest)

        def solve_hessian(dual: Vector) -> Vector:
            return np.linalg.solve(matrix, self._layout.gram(self._vectors, dual)) @ self._vectors

        return updated_optimum(self._optimum, slope, solve_hessian)
