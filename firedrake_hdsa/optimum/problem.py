"""The cheap problem min J(S̃(z), z) at a control, with what it takes to move that control."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.bounds import Box
from ..constraints.constraints import AnyConstraint, Constraints
from ..constraints.feasible import FeasibleSet
from ..fields.layout import PerField
from ..fields.linalg import Parameters
from ..fields.vectors import Vector
from ..hessian.scaling import Scaling
from ..hessian.solver import SCALING_TOLERANCE, HessianSolver
from ..model.correction import Correction
from ..model.objective import Derivatives, Point
from .damping import CONVERGED_SHAPE_FALL, Convergence
from .origin import Origin, find_origin, state_at_preferred_zero
from .quadratic import QuadraticModel

SOLVER_ACCURACY = 1e-7  # of the state: Firedrake's default solvers promise no more


@dataclass(frozen=True)
class ProblemOptions:
    """What the user has said about the optimisation. ``check`` turns warnings on."""

    box: Box
    constraints: Sequence[AnyConstraint]
    solver_parameters: Parameters | None
    damping: PerField | None
    check: bool


class CheapProblem:
    """The objective to second order at ``point``, and the controls that are allowed.

    Attributes
    ----------
    model, point, optimum
        The tape, its replay at z̃, and z̃.
    start
        z̃, made feasible.
    quadratic
        The quadratic model that the linear update minimises.
    """

    def __init__(self, point: Point, options: ProblemOptions) -> None:
        self.options = options
        self.check = options.check
        self.point = point
        self.model = point.model
        self.optimum = point.z
        self.derivatives = Derivatives(point)
        gradient = self.derivatives.take_gradient()  # before any work that loosens the solves
        constraints = Constraints(point, options.constraints, options.box)
        self.solver = HessianSolver(self.derivatives, options.solver_parameters)
        self.scaling = Scaling(self.derivatives, self.solver, constraints.involved, options.damping)
        self.feasible = FeasibleSet(options.box, constraints, self.scaling)
        self.start = self.feasible.project(self.optimum)
        self.quadratic = QuadraticModel(
            self.optimum, gradient, self.feasible, self.solver, self.scaling, self.model.shapes
        )

    @cached_property
    def convergence(self) -> Convergence:
        """How far z̃ is from a strict minimum. This takes solves with the Hessian."""
        model = self.model
        state = self.point.state
        energy = abs(model.state_dot(state, self.derivatives.state_hessian(state)))
        resolution = SOLVER_ACCURACY * np.sqrt(energy)
        return Convergence(
            self.quadratic,
            self.scaling,
            self.optimum,
            model.recorded_control,
            model.is_replayed,
            resolution,
        )

    @cached_property
    def nominal_state(self) -> Vector:
        """That of the `origin`. The linear update needs no more of it, and this is cheaper."""
        if "origin" not in vars(self):
            with self.solver.solving_to(SCALING_TOLERANCE):
                state = state_at_preferred_zero(self.derivatives, self.scaling)
            if state is not None:
                return state
        return self.origin.nominal_state

    @cached_property
    def origin(self) -> Origin:
        return find_origin(self.derivatives, self.scaling)

    def corrected(self, correction: Correction) -> "CheapProblem":
        """The same problem, but with this correction in its limits."""
        if not (self.feasible.constraints.on_state or any(correction.biases[1:])):
            return self
        other = copy.copy(self)
        other.convergence = self.convergence
        constraints = self.feasible.constraints.corrected(correction)
        other.feasible = FeasibleSet(self.feasible.box, constraints, self.scaling)
        other.start = other.feasible.project(self.optimum)
        other.quadratic = self.quadratic.within(other.feasible)
        return other

    def warn_of_gradient(self, step_energy: float | None = None) -> None:
        """``step_energy`` is sᵀ H s for a step s that leaves the gradient out."""
        # Moving inner nodes does not change J, so a long step in them does not mean that the
        # optimiser stopped early.
        if self.model.shapes and self.convergence.fall_left <= CONVERGED_SHAPE_FALL:
            return
        if self.check and self.scaling.given_damping is None:
            has_limits = self.feasible.constraints.on_state
            self.convergence.warn_of_gradient(None if has_limits else step_energy)

    def close(self) -> None:
        """Free the kept factorisations. They are made again if they are needed."""
        self.feasible.constraints.trail.close()
        self.model.release()
