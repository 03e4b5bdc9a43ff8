"""Products with the reduced Hessian H, and solves with it by CG."""

from typing import NamedTuple

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import HDSAError
from ..fields.krylov import StoppingTest, krylov
from ..fields.linalg import Parameters
from ..fields.vectors import Action, Vector, dot
from ..model.objective import Derivatives
from ..support.reporting import stage
from .dense import FEW_NUMBERS, dense_if_few


class Accuracy(NamedTuple):
    """Of a solve with the Hessian. The user's options hold only where the solution is a step."""

    tolerance: float
    steps: int
    is_step: bool


UNDAMPED_SOLVE = Accuracy(1e-10, 1000, True)  # for the paper's update
DAMPED_SOLVE = Accuracy(1e-8, 100, True)  # stopping CG early only damps a little more
SIZE_ESTIMATE = Accuracy(1e-2, 20, False)  # where only the size of the solution matters
CONVEXITY_SEARCH = Accuracy(1e-8, 40, False)  # where only the convexity on the way matters

MAX_STEP_ERROR = 2e-7  # relative: the promise to users is 1e-6
# Of the linear solves within a product with H:
SCALING_TOLERANCE = 1e-3  # for one that only sets a scale
# For one within CG: its convexity is then right up to a condition number of 1e7.
MAX_INNER_TOLERANCE = 1e-4
# CG is stuck if its residual changes by less than this share in so many steps.
STAGNANT_CHANGE = 1e-2
STAGNANT_STEPS = 5
# Of the first residual: stuck below this, a step by differences is as promised.
ACCEPTED_STAGNATION = 1e-3


class NotConvex(Exception):
    """A solve met a direction p in which the ``convexity`` pᵀ H p / pᵀ Ω p is too low."""

    def __init__(self, convexity: float) -> None:
        self.convexity = convexity


def _error_is_small(ksp: PETSc.KSP, residuals: list[float]) -> bool:
    """‖e‖ ≤ ‖r‖ / λ_min and ‖x‖ ≥ x · b / ‖b‖, with the least Ritz value for λ_min."""
    first, *_, residual = residuals
    if residual > MAX_STEP_ERROR * first:
        return False
    least = ksp.computeExtremeSingularValues()[1]
    solution = ksp.buildSolution()
    energy = solution.dot(ksp.getRhs())
    solution.destroy()
    return residual * first <= MAX_STEP_ERROR * least * energy


class _Stagnation:
    """Differences of gradients have the noise of the tape's solvers, and CG gets no lower."""

    is_too_early = False

    def __call__(self, ksp: PETSc.KSP, residuals: list[float]) -> bool:
        if len(residuals) <= STAGNANT_STEPS:
            return False
        is_stuck = bool(np.ptp(residuals[-STAGNANT_STEPS:]) < STAGNANT_CHANGE * residuals[-1])
        self.is_too_early = is_stuck and residuals[-1] > ACCEPTED_STAGNATION * residuals[0]
        return is_stuck


class HessianSolver:
    """Products with the Hessian of ``derivatives``, and CG with it or with one like it.

    Attributes
    ----------
    apply
        H times a direction.
    selected
        False for the controls that ``derivative_components`` leaves out.
    finest
        The relative accuracy of a product with H.
    is_by_differences
        Whether such a product is a difference of two gradients, and so costs more than one.
    steps
        The CG steps so far.
    """

    def __init__(self, derivatives: Derivatives, parameters: Parameters | None) -> None:
        model = derivatives.point.model
        fields = model.controls.fields
        self._derivatives = derivatives
        self._comm = model.comm
        self.selected = model.controls.spread([f.entry in model.differentiated for f in fields])
        self.parameters = dict(petsctools.flatten_parameters(parameters or {}))
        self.solving_to = model.engine.solving_to
        self.finest = model.engine.accuracy
        self.is_by_differences = self.finest > 0
        self.steps = 0
        # Finding each Function's scale takes two products, so a long list is worth a matrix too.
        self.apply = dense_if_few(model, self._product, max(FEW_NUMBERS, 2 * len(fields)))

    def _product(self, direction: Vector) -> Vector:
        """H direction"""
        return self._derivatives.second(direction * self.selected).gradient * self.selected

    @stage("hessian_solve")
    def solve(
        self, operator: Action, preconditioner: Action, rhs: Vector, accuracy: Accuracy
    ) -> Vector:
        tolerance = max(accuracy.tolerance, self.finest)
        parameters = {"ksp_rtol": tolerance, "ksp_max_it": accuracy.steps}
        if not accuracy.is_step:
            with self.solving_to(MAX_INNER_TOLERANCE):
                prefix = "hdsa_estimate_"
                return krylov(self._comm, operator, preconditioner, rhs, parameters, prefix)[0]

        parameters.update(self.parameters)
        goal = 10 * float(parameters["ksp_rtol"])
        residuals: list[float] = []

        def noted(residual: Vector) -> Vector:
            result = preconditioner(residual)
            residuals.append(np.sqrt(abs(dot(self._comm, residual, result))))
            return result

        def counted(direction: Vector) -> Vector:
            """An error here counts in proportion to the residual, so later solves may be looser."""
            self.steps += 1
            progress = residuals[0] / residuals[-1] if residuals and residuals[-1] else 1.0
            with self.solving_to(min(MAX_INNER_TOLERANCE, goal * progress)):
                return operator(direction)

        stagnation = _Stagnation()
        is_enough: StoppingTest | None = stagnation
        if not self.is_by_differences:
            is_enough = None if "ksp_rtol" in self.parameters else _error_is_small
        solution, steps, failure = krylov(
            self._comm, counted, noted, rhs, parameters, "hdsa_", is_enough
        )
        if failure and "ksp_max_it" in self.parameters:
            raise HDSAError(
                f"The Hessian solve did not converge in {steps} steps ({failure}). Raise "
                "ksp_max_it or ksp_rtol in solver_parameters, or leave ksp_max_it out."
            )
        if (
            failure or stagnation.is_too_early
        ) and accuracy is UNDAMPED_SOLVE:  # as if H were singular
            raise NotConvex(0.0)
        return solution
