"""From the runs so far to a recommended control, and to the controls to run next."""

from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..calibration.posterior import ExtendedPosterior
from ..fields.eigen import leading_eigenpairs
from ..fields.vectors import Vector, anywhere
from ..hessian.solver import SCALING_TOLERANCE
from ..model.corrected import CorrectedObjective
from ..model.objective import Derivatives, Point
from ..optimum.problem import CheapProblem
from ..optimum.reoptimize import reoptimize
from ..runs.run import LIMIT_TOLERANCE, Run
from ..uncertainty.prediction import mean_rise
from ..uncertainty.trust import require_support

# docs/results.md shows what these gain. Lengths are in the prior's metric Q.
RISK_WEIGHT = 2.0  # times the unknown slopes' mean loss
# A step that teaches less than this share of what exploring would is not enough.
MIN_INFORMATION_SHARE = 1e-3
# The least that a step, and an exploring move, must show, as multiples of the noise.
MIN_SIGNAL_TO_NOISE = 2.0, 10.0
# An exploring move is so long that it shows a slope where the runs have shown no discrepancy, and
# so short that it stays near them where every slope is known.
EXPLORING_LENGTHS = 1e-3, 0.25
EXPLORING_EIGEN_STEPS = 8  # steps to find the direction to explore: a rough one will do


class _Outlook(NamedTuple):
    """The predicted minimum, and what is unknown there once it has been run."""

    control: Vector
    fall: float  # from the best run
    damping: float
    new: float  # xᵀ Q̄ x for its offset x: what that run would teach
    move: Vector  # along the slope that is then most worth knowing
    worth: float  # the mean loss that this slope causes


class Plan:
    """What one posterior recommends, and what it would have run next.

    With Q̄, the covariance of the slope that the runs leave, an offset x from the best run costs
    ½ tr(J_uu L⁻¹) xᵀ Q̄ x on average. The gradient is off by a draw from N(0, J_uᵀ L⁻¹ J_u Q̄).

    ``point`` is the cheap model's replay at the ``best`` run.
    """

    def __init__(
        self,
        problem: CheapProblem,
        posterior: ExtendedPosterior,
        best: Run,
        point: Point,
        max_step: float | None,
    ) -> None:
        self._problem = problem = problem.corrected(posterior.mean)
        self.posterior = posterior
        self._best = best
        self._max_step = max_step
        self._dot = problem.model.controls.dot
        self._point = point
        members = problem.model.members
        derivatives = Derivatives(point, best.discrepancy)
        self._rise = mean_rise(posterior, derivatives)
        weight = problem.quadratic.state_weight(derivatives, best.discrepancy)
        effects = problem.model.states.gram(posterior.typical, weight)
        self._variance = float(np.sum(members.allreduce(effects) ** 2))
        if posterior.measured:  # the bias is as unknown away from the runs as δ is
            self._variance += float(np.mean(posterior.measured.biases**2))
        noise = members.allreduce(posterior.noise_variance(weight))
        self._noise = noise / (self._variance or 1.0)
        self._planned: list[Vector] = []  # Q̄ x / √(xᵀ Q̄ x) for the runs of a batch so far
        self._is_feasible = not anywhere(
            problem.model.comm, self._limited(best.control) != best.control
        )

    def close(self) -> None:
        """Free what only this plan's corrected model keeps."""
        if self.posterior.mean.base:
            self.posterior.mean.base.close()
            self._problem.feasible.constraints.trail.close()

    def _unknown(self, x: Vector) -> Vector:
        """Q̄ x, once the planned runs are made too."""
        known = sum(self._dot(image, x) * image for image in self._planned)
        return self.posterior.affine.slope_covariance(x) - known

    def _learn(self, x: Vector) -> float:
        """Plan a run at the offset ``x``, and return xᵀ Q̄ x as it was before."""
        image = self._unknown(x)
        square = max(0.0, self._dot(x, image))
        if square > 1e-24:
            self._planned.append(image / np.sqrt(square))
        return square

    def _limited(self, z: Vector) -> Vector:
        """``z``, made feasible, and moved back as the mesh, failed runs and ``max_step`` ask."""
        problem = self._problem
        start = np.where(problem.scaling.optimised, self._best.control, problem.optimum)
        start = problem.feasible.project(start)
        while problem.model.shapes.crushes(z, start):
            z = (start + z) / 2
        z = problem.feasible.project(z)
        nearer = self.posterior.retreated(problem.scaling, z)
        z = z if nearer is z else problem.feasible.project(nearer)
        length = problem.model.control_geometry.norm(z - start)
        if self._max_step and length > self._max_step:
            return problem.feasible.project(start + self._max_step / length * (z - start))
        return z

    def _minimum(self, weight: float, *, rough: bool = True) -> tuple[Vector, float, float]:
        """Of the corrected objective plus ½ weight xᵀ Q̄ x. Also its fall there, and the damping."""
        problem = self._problem
        mean = self.posterior.mean
        risk = (lambda x: weight * self.posterior.affine.slope_covariance(x)) if weight else None
        z, damping, failure, fall = reoptimize(
            problem, mean, problem.convergence.penalty, risk=risk, base=self._point, rough=rough
        )
        if failure and not weight and self._rise:
            return self._minimum(self._rise, rough=rough)
        limited = self._limited(z)
        require_support(problem, self.posterior, limited)
        if anywhere(problem.model.comm, limited != z) or not self._is_feasible:
            with closing(CorrectedObjective(self._point, mean)) as corrected:
                fall = self._best.objective - corrected.value(limited)
        return limited, fall, damping

    def expected_fall(self) -> float:
        """From the best run to the true optimum: the predicted fall, and a slope's worth."""
        return self._outlook.fall + self._outlook.worth

    @cached_property
    def _outlook(self) -> _Outlook:
        z, fall, damping = self._minimum(0.0)
        new = self._learn(z - self._best.control)
        with self._problem.solver.solving_to(SCALING_TOLERANCE):
            eigenvalue, move = self._exploring_move(z, damping)
        return _Outlook(z, fall, damping, new, move, self._variance * eigenvalue / 2)

    def recommendation(self) -> Vector:
        """The control to use if no more runs are made. It fears the unknown slopes."""
        # By differences, the last digits would cost more than all the planning before.
        return self._minimum(
            RISK_WEIGHT * self._rise, rough=self._problem.solver.is_by_differences
        )[0]

    def fall_with(self, damping: float) -> float:
        """Of the corrected objective from the best run, with another penalty."""
        mean = self.posterior.mean
        return reoptimize(self._problem, mean, damping, base=self._point, rough=True).fall

    def next_runs(self, count: int, pending: Sequence[Vector] = ()) -> list[Vector]:
        """The predicted minimum, unless the estimate has stalled. Then moves from there."""
        for control in pending:
            self._learn(control - self._best.control)
        z, fall, damping, new, move, worth = self._outlook
        runs = []
        is_stalled = (
            self._rise * new / 2 <= MIN_INFORMATION_SHARE * worth
            or new <= MIN_SIGNAL_TO_NOISE[0] ** 2 * self._noise
        )
        is_needed = self._best.violation > LIMIT_TOLERANCE or (
            self.posterior.has_gradient and fall > 0
        )
        if not is_stalled or (is_needed and not pending):
            runs.append(z)
        while len(runs) < count:
            # Bounds may block one way. Where every slope is known, the lengths differ instead.
            ways = [
                self._limited(z + sign * 0.8 ** (len(pending) + len(runs)) * move)
                for sign in (1, -1)
            ]
            lengths = [self._problem.scaling.norm(way - z) for way in ways]
            runs.append(ways[1] if lengths[1] > 2 * lengths[0] else ways[0])
            if len(runs) < count:
                self._learn(runs[-1] - z)
                move = self._exploring_move(z, damping)[1]
        return runs

    def _exploring_move(self, z: Vector, damping: float) -> tuple[float, Vector]:
        """The leading pair of Q̄ v = λ (H + μ Ω) v off the bounds: the slope most worth knowing.

        v gets the length by which that slope may have misplaced the optimum.
        """
        scaling = self._problem.scaling
        lower, upper = self._problem.feasible.box
        free = scaling.optimised & (lower < z) & (z < upper)
        if not anywhere(scaling.comm, free):
            free = scaling.optimised & (lower < upper)
        (eigenvalue,), (v,), _ = leading_eigenpairs(
            scaling.layout,
            lambda x: free * self._unknown(x),
            lambda x: free * scaling.damped(x, damping),
            lambda x: scaling.precondition(x, free),
            [scaling.probe()],
            limit=EXPLORING_EIGEN_STEPS,
        )
        unit = np.sqrt(abs(self._dot(v, self.posterior.prior.metric(v))))
        if not unit:
            return 0.0, v
        eigenvalue = max(eigenvalue, 1e-12 * unit**2)
        size = max(
            np.sqrt(self._variance * eigenvalue),
            MIN_SIGNAL_TO_NOISE[1] * np.sqrt(self._noise / eigenvalue),
        )
        size = np.clip(size * unit, *EXPLORING_LENGTHS) / unit
        return eigenvalue, np.copysign(size, self._dot(scaling.probe(), v)) * v
