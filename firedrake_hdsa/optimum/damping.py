"""What the user's optimiser left undone, and the damping that stands in for it.

Stopping early acts like a penalty μ/2 ‖z − z₀‖² about the optimiser's start z₀. The gradient g that
is left then shows its weight: μ = ‖g‖ / ‖z̃ − z₀‖. All lengths are in the metric Ω of `Scaling`, so
μ and every convexity here are relative to the Hessian along a smooth direction.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..errors import HDSAError, warn
from ..fields.vectors import Vector
from ..hessian.scaling import Scaling
from ..hessian.solver import CONVEXITY_SEARCH, SIZE_ESTIMATE, NotConvex
from .quadratic import QuadraticModel

# The Newton step that is left, as a share of the way that the optimiser came.
CONVERGED_STEP = 1e-3  # up to here the paper's step is returned, whatever it predicts
STATIONARY_STEP = 2e-2  # up to here it is tried first, and no gradient is reported
NEGLIGIBLE_DAMPING = 1e-7  # a weight μ so small that the step that is left is not worth a solve
SINGULAR_CONVEXITY = 1e-10  # a convexity that CG cannot tell from zero
LEAST_DAMPING = 1e-6  # where some is needed and the gradient asks for less
DAMPING_GROWTH = 4.0  # of the damping, from one attempt to the next
UNOPTIMISED_STEP = 0.1  # no optimiser stops where one gradient step moves the control by this share
# Of the objective's fall so far: a shape with less left to gain is converged.
CONVERGED_SHAPE_FALL = 1e-2
# Of the control's size: a start so near is the optimum, assigned or loaded.
SAME_START_DISTANCE = 1e-3


def stronger(damping: float, convexity: float = 0.0) -> float:
    """The next damping to try, after one with which ``convexity`` was met."""
    return max(DAMPING_GROWTH * damping, 2 * (damping - convexity), LEAST_DAMPING)


def with_enough_damping(solve: Callable[[float], Vector], damping: float) -> tuple[Vector, float]:
    """``solve(μ)``, and the first μ from ``damping`` on that makes H + μ Ω positive."""
    for _ in range(50):
        try:
            return solve(damping), damping
        except NotConvex as weak:
            damping = stronger(damping, weak.convexity)
    raise HDSAError("No damping makes the Hessian positive. Check any custom block's Hessian.")


class Convergence:
    """How far ``optimum`` is from a strict minimum.

    ``start`` is the control as it was recorded, and ``replayed`` whether the tape has run since.
    ``resolution`` is the length of a step that changes J no more than the solvers' error does.

    Attributes
    ----------
    start_is_known
        False if the recorded control is the optimum. Zero then stands in for z₀.
    was_optimised
        False if nothing suggests that an optimiser gave this control. Then nothing regularises it.
    step, left
        The damped Newton step that is left, and its share of the way from z₀.
    fall_left
        The fall in the objective that this step promises, as a share of that on the way from z₀.
    damping
        μ, raised until H + μ Ω is positive along that step.
    least_convexity
        What H must exceed for the minimum to count as strict: the optimiser resolved no less.
    radius
        The longest damped step: the way from z₀, or the control's own size if that is more.
    """

    def __init__(
        self,
        quadratic: QuadraticModel,
        scaling: Scaling,
        optimum: Vector,
        start: Vector,
        replayed: bool,
        resolution: float,
    ) -> None:
        self._quadratic = quadratic
        self._scaling = scaling
        self.resolution = resolution
        gradient = quadratic.active.residual
        slope = scaling.dual_length(gradient)
        size = scaling.length(optimum)
        way = scaling.length(optimum - start)
        if max(slope, size) <= resolution:  # the optimum is zero, and the gradient is round-off
            slope = 0.0
            size = 0.0
        self.start_is_known = way > max(resolution, SAME_START_DISTANCE * size)
        way = way if self.start_is_known else size
        self.radius = max(way, size) or np.inf
        self.least_convexity = max(slope / self.radius, SINGULAR_CONVEXITY)
        self.was_optimised = True
        self.step = 0 * optimum
        self.left = 0.0
        self.fall_left = 0.0
        self.damping = max(slope / (way or np.inf), LEAST_DAMPING)
        if slope > NEGLIGIBLE_DAMPING * way:
            self._measure_step(way, size, replayed)
        if scaling.given_damping is not None:  # the user's own, and then no radius limits a step
            self.damping = scaling.given_damping
            self.radius = np.inf

    def _measure_step(self, way: float, size: float, replayed: bool) -> None:
        """Find the Newton step that is left. ``way`` and ``size`` are ‖z̃ − z₀‖ and ‖z̃‖."""
        quadratic = self._quadratic
        scaling = self._scaling
        gradient = quadratic.active.residual
        may_be_untouched = not (self.start_is_known or (replayed and size))
        if may_be_untouched and self._cauchy_length(gradient) > UNOPTIMISED_STEP * size:
            self.was_optimised = False
            self.damping = 0.0
            self.radius = np.inf
        self.step, self.damping = with_enough_damping(
            lambda damping: quadratic.solve(gradient, damping, SIZE_ESTIMATE), self.damping
        )
        # After a warm start the way is short, and the control's own size is the fairer measure.
        measure = max(way, UNOPTIMISED_STEP * size)
        self.left = scaling.length(self.step) / measure if measure else np.inf
        self.fall_left = scaling.layout.dot(gradient, self.step) / measure**2 if measure else np.inf

    def _cauchy_length(self, gradient: Vector) -> float:
        """Of the best step along the gradient: (gᵀp / |pᵀHp|) ‖p‖, with p = Ω⁻¹ g."""
        dot = self._scaling.layout.dot
        direction = self._quadratic.precondition(gradient)
        convexity = abs(dot(direction, self._quadratic.reduced_hessian(direction)))
        length = dot(gradient, direction) * self._scaling.length(direction)
        return length / convexity if convexity else np.inf

    @property
    def is_stationary(self) -> bool:
        return self.left <= STATIONARY_STEP

    @cached_property
    def penalty(self) -> float:
        """The μ that re-optimisation keeps: zero at a strict minimum."""
        if self._scaling.given_damping is not None:
            return self._scaling.given_damping
        if not self.was_optimised:
            return 0.0
        solve = self._quadratic.solve
        probe = self._scaling.probe()
        if self.is_stationary:
            with suppress(NotConvex):
                solve(probe, 0.0, CONVEXITY_SEARCH, self.least_convexity)
                return 0.0
        return with_enough_damping(
            lambda damping: solve(probe, damping, SIZE_ESTIMATE), self.damping
        )[1]

    def warn_of_gradient(self, step_energy: float | None = None) -> None:
        """``step_energy`` is sᵀ H s for a step s that leaves the gradient out."""
        scaling = self._scaling
        residual = self._quadratic.active.residual
        if not self.is_stationary:
            size = f"{self.left:.0%} of the way it has come" if self.left < 10 else "far"
        elif (
            step_energy is not None
            and self.left > 1e-5
            and scaling.layout.dot(self.step, residual) > 0.2**2 * step_energy
        ):
            size = "by more than a fifth of the correction"
        else:
            return
        warn(
            "The optimum is far from stationary: a gradient is left that no given bound or "
            f"constraint explains, and it would move the control {size}. If you optimised under "
            "constraints or bounds, pass them as constraints= and bounds=, or the result will "
            "ignore them. If the optimiser stopped early, converge it with minimize_control(Jhat); "
            "or, if that was meant, ignore this warning: the step is damped where it needs to be."
        )
