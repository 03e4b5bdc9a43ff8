"""Samples of the optimum: the update for each of several draws of the discrepancy."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from ..calibration.posterior import ExtendedPosterior
from ..calibration.prior import ExtendedPrior
from ..errors import warn
from ..fields.vectors import Vector
from ..method.sampling import child_generator
from ..model.corrected import CorrectedObjective
from ..model.correction import Correction
from ..model.objective import Derivatives, Point
from ..optimum.damping import with_enough_damping
from ..optimum.linear import linear_update, perturbation_by, quadratic_minimum, truncated
from ..optimum.problem import CheapProblem
from ..optimum.quadratic import TruncatedModel
from ..optimum.reoptimize import reoptimize
from ..support.reporting import progress_bar
from .diagnosis import check_zero
from .trust import supported


def sample_optima(
    problem: CheapProblem,
    source: ExtendedPrior | ExtendedPosterior,
    count: int,
    rng: np.random.Generator | None,
    rank: int | None,
    method: str,
) -> list[Vector]:
    """Until missing terms have predicted a run, every second sample is drawn without them."""
    sampled = partial(_sampled, problem, rng=rng, rank=rank, method=method)
    if isinstance(source, ExtendedPrior):
        return sampled(source, count)
    posterior = supported(problem, source)
    rival = posterior.rival
    if not rival or count < 2 or rival.is_beaten():
        return sampled(posterior, count)
    samples = sampled(posterior, count - count // 2)
    for number, sample in enumerate(sampled(rival.posterior(), count // 2)):
        samples.insert(2 * number + 1, sample)
    return samples


def _sampled(
    problem: CheapProblem,
    source: ExtendedPrior | ExtendedPosterior,
    count: int,
    rng: np.random.Generator | None,
    rank: int | None,
    method: str,
) -> list[Vector]:
    prior = source.prior if isinstance(source, ExtendedPosterior) else source
    members = problem.model.members
    if problem.check:
        runs = source.controls if isinstance(source, ExtendedPosterior) else prior.centre[None]
        check_zero(problem, prior, runs)
    subspace = truncated(problem, prior.metric.covariance, rank)
    if members.size > 1:  # each member's discrepancy is independent of the others'
        rng = child_generator(rng, problem.model.comm).spawn(members.size)[members.rank]
    draws = (
        source.sample(rng)
        for _ in progress_bar(range(count), "Sampling", problem.model.comm, problem.model.progress)
    )
    measured = source.measured if isinstance(source, ExtendedPosterior) else None

    def frozen(z: Vector, weight: Vector) -> Iterator[Correction]:
        whole = (draw.frozen(z, weight) for draw in draws)
        return map(measured.adjusted, whole) if measured else whole

    mean = (
        source.mean if isinstance(source, ExtendedPosterior) else prior.mean.about(problem.optimum)
    )
    if method == "linear" and mean.gain is None:
        weight = problem.quadratic.state_weight(problem.derivatives, None)
        return _about_the_optimum(problem, mean, frozen(problem.optimum, weight), subspace)
    problem.warn_of_gradient()
    z, damping, *_ = reoptimize(problem, mean, problem.convergence.penalty, subspace)
    with closing((mean.base or problem.point).moved(z)) as point:
        shift = mean.at(z, point.state)
        at_update = frozen(z, problem.quadratic.state_weight(Derivatives(point, shift), shift))
        if method == "linear":
            return _about_the_update(problem, point, at_update, subspace, damping)
    results = [reoptimize(problem, draw, damping, subspace) for draw in at_update]
    failures = sum(bool(result.failure) for result in results)
    if problem.check and failures:
        warn(f"{failures} of {count} samples were not fully minimised. Set tao_max_it to go on.")
    return [result.control for result in results]


def _minima(
    problem: CheapProblem,
    subspace: TruncatedModel | None,
    draws: Iterable[Correction],
    slope: Callable[[Correction], Vector],
    damping: float,
) -> list[Vector]:
    found = []
    with problem.quadratic.remembering():
        for draw in draws:
            minimum = partial(quadratic_minimum, problem.corrected(draw), subspace, slope(draw))
            found.append(with_enough_damping(minimum, damping)[0])
    return found


def _about_the_optimum(
    problem: CheapProblem,
    mean: Correction,
    draws: Iterable[Correction],
    subspace: TruncatedModel | None,
) -> list[Vector]:
    """The paper's update for each draw, with the damping that the mean needs."""
    damping = linear_update(problem, mean, subspace).damping
    undamped = problem.convergence.is_stationary and not damping
    gradient = (
        problem.quadratic.active.balanced_gradient if undamped else problem.derivatives.gradient
    )

    def slope(draw: Correction) -> Vector:
        return gradient + perturbation_by(problem.derivatives, draw)

    return _minima(problem, subspace, draws, slope, damping)


def _about_the_update(
    problem: CheapProblem,
    point: Point,
    draws: Iterable[Correction],
    subspace: TruncatedModel | None,
    damping: float,
) -> list[Vector]:
    """z − H⁻¹ q, with each draw's own gradient q at the re-optimised control z.

    About z̃, the error of the linearisation would exceed the uncertainty that a few runs leave.
    """
    shift = problem.solver.apply(point.z - problem.optimum)

    def slope(draw: Correction) -> Vector:
        with closing(CorrectedObjective(point, draw)) as corrected:
            return corrected(point.z)[1] - shift

    return _minima(problem, subspace, draws, slope, damping)
