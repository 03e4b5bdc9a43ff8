"""The paper's posterior with this package's additions: a gain, a curvature and a default noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import HDSAError, one_of, positive
from ..fields.layout import PerField
from ..fields.vectors import Rows, Vector
from ..hessian.scaling import Scaling
from ..method.posterior import Posterior
from ..method.prior import Prior
from ..method.sampling import PriorSample
from ..model.correction import Correction
from ..runs.failures import FailedRun, retreated
from ..runs.run import Attempt, Run, best_run, finished
from ..support.ensemble import failing_together
from ..support.reporting import stage
from . import hyperparameters
from .completion import Completed
from .distances import Distances, whitening
from .gain import Gain, Regression
from .prior import Draw, ExtendedPrior
from .terms.learner import Learnt, no_terms

CURVATURE_AFTER_GRADIENT = 4.0  # in an interval: with less, the interval holds half of the time


@dataclass(frozen=True)
class Measured:
    """What the runs gave besides their states."""

    biases: np.ndarray  # each run's own objective less the tape's
    limits: list[list[float | None]]  # each run's own value of each limit
    has_gradient: bool
    adjusted: Callable[[Correction], Correction]  # makes a draw agree with those


@dataclass(frozen=True)
class Rival:
    """The ``posterior`` without missing terms, and whether the terms have predicted better.

    Each takes a further fit, which is made when it is first asked for.
    """

    posterior: Callable[[], "ExtendedPosterior"]
    is_beaten: Callable[[], bool]


@dataclass(frozen=True)
class ExtendedPosterior:
    """The gain ρ is inferred first. The paper's posterior then fits the rest, which ρ leaves."""

    prior: ExtendedPrior
    distances: Distances
    data: Rows  # y_l
    states: Rows  # S̃(z_l) − level, if there is a gain
    curvature: float  # the variance of δ's quadratic part, relative to L⁻¹
    gain: Gain | None
    affine: Posterior
    mean: Correction
    fit: list[float]  # the mean's L² error at each run, relative to the runs' root mean square
    is_automatic: bool  # whether the package has chosen the prior
    measured: Measured | None = None
    kept_objectives: tuple[float, ...] = ()  # each run's if known, or infinity if it breaks a limit
    terms: Learnt | None = None
    explained: Rows | float = 0.0  # the part of the runs' discrepancies that the terms took
    attempts: Sequence[Attempt] = ()  # the completed runs and the failed ones, if they are known
    unseen: Rows | None = None  # as in `Completed`
    rival: Rival | None = None  # if this one has missing terms

    def fall_back(self, error: HDSAError) -> "ExtendedPosterior":
        """The posterior to use after a search has failed on this one. Without terms, none is."""
        if not self.rival:
            raise error
        plain = self.rival.posterior()
        reason = f"They were dropped on the way to the corrected equation's optimum. {error}"
        return replace(plain, terms=no_terms(Completed(plain.runs), reason))

    @property
    def runs(self) -> list[Run]:
        return finished(self.attempts)

    @property
    def is_partial(self) -> bool:
        return any(run.is_partial for run in self.runs)

    def retreated(self, scaling: Scaling, z: Vector) -> Vector:
        """``z``, moved towards the best run as far as it is near one that has failed."""
        failed = [run for run in self.attempts if isinstance(run, FailedRun)]
        if not failed:
            return z
        return retreated(scaling, z, self.controls[best_run(self.runs)], self.controls, failed)

    @property
    def controls(self) -> Rows:
        return self.distances.controls

    @property
    def has_gradient(self) -> bool:
        return self.measured is not None and self.measured.has_gradient

    @property
    def has_slope(self) -> bool:
        """Whether the runs show anything of how δ changes with the control."""
        return self.has_gradient or self.distances.local.max() > hyperparameters.RUN_ERROR_VARIANCE

    @stage("sample")
    def sample(self, rng: np.random.Generator | None) -> Draw:
        draw = PriorSample(self.prior, rng)
        data = self.data
        if self.unseen is not None:
            weights = self.prior.states.comm.bcast(draw.rng.standard_normal(len(self.unseen)))
            data = data + weights @ self.unseen
        if self.gain is None:
            return Draw(self.affine.sample(draw, data))
        gain = self.gain.sample(self.prior.states, draw.rng)
        return Draw(
            self.affine.sample(draw, data - gain * self.states),
            gain,
            self.mean.level,
            self.mean.base,
        )

    @cached_property
    def typical(self) -> Rows:
        """Fields whose outer products sum to about L⁻¹: the prior's, or else the runs' own."""
        if self.prior.typical is not None:
            return self.prior.typical
        draws = whitening(self.affine.design) @ self.data
        return draws / np.sqrt(len(draws))

    def noise_variance(self, weight: Vector) -> float:
        """The variance of weight · y in one run: α weightᵀ W⁻¹ weight."""
        prior = self.prior
        inverse = prior.geometry.mass_inverse(weight) if self.affine.noise == "L2" else weight
        return prior.states.dot(prior.states.spread(self.affine.alpha) * weight, inverse)

    def variances(self, z: Vector, state: Vector, weight: Vector) -> tuple[float, float]:
        """The variance of δ(z) as a multiple of L⁻¹, and of weight · δ(z). ``state`` is S̃(z)."""
        prior = self.prior
        design = self.affine.design
        dot = prior.controls.dot
        offset = z - prior.centre
        local = z - self.distances.origin
        scale = prior.states.dot(weight, prior.covariance.apply(weight))
        noise = self.noise_variance(weight)
        eigenvalues = design.values + noise / (scale or 1.0)
        along = design.vectors.sum(axis=0) + prior.controls.gram(self.affine.mean.covectors, offset)
        factor = max(0.0, 1 + dot(offset, prior.metric(offset)) - along**2 @ (1 / eigenvalues))
        distance = dot(local, prior.metric(local))
        factor += self.curvature * distance**2
        if self.has_gradient:  # only the error of an affine δ is left, and that of the fit
            not_affine = max(self.curvature, CURVATURE_AFTER_GRADIENT) * distance**2
            return factor, (not_affine + hyperparameters.RUN_ERROR_VARIANCE) * scale + noise
        if self.gain is None:
            return factor, factor * scale
        # The runs fix δ at their own controls, whatever ρ is.
        unseen = weight * (
            state - self.mean.level - (design.vectors @ (along / eigenvalues)) @ self.states
        )
        sums = prior.states.comm.allreduce(
            np.array([unseen[f.span].sum() for f in prior.states.fields])
        )
        return factor, factor * scale + self.gain.variances @ sums**2


@stage("posterior")
def condition(
    prior: ExtendedPrior,
    distances: Distances,
    data: Rows,
    alpha: PerField | None,
    noise: str,
    curvature: float = 0.0,
    states: Rows | None = None,
    *,
    is_automatic: bool = False,
) -> ExtendedPosterior:
    """``prior``, given the runs' discrepancies ``data``. ``states`` are S̃(z_l) − level."""
    one_of(noise, "noise", ("L2", "nodal"))
    curvature = positive(curvature, "curvature", or_zero=True)
    time = prior.time
    energy = time.pool(hyperparameters.mean_squares(prior.geometry.grams(data)))
    run_error = hyperparameters.RUN_ERROR_VARIANCE if alpha is None or prior.gain else 0.0
    if alpha is None:
        squares = energy if noise == "L2" else time.pool(nodal_mean_squares(prior, data))
        alpha = hyperparameters.alpha(squares)
    alphas = np.array(time.per_field(alpha, "alpha"))
    design = distances.design(curvature, run_error)

    gain = None
    mean_gain = None
    level: Vector | float = 0.0
    rest = data
    if prior.gain is None:
        states = np.zeros_like(data)
    else:
        level = prior.gain.level
        if states is None:
            states = np.array([prior.gain.model(z) - level for z in distances.controls])
        weights = whitening(design).T @ whitening(design)
        gain = Regression(prior.geometry, states, data).gain(weights, prior.gain.variances)
        mean_gain = prior.states.spread(gain.mean)
        rest = data - mean_gain * states
    with failing_together(prior.members):
        affine = Posterior(prior, design, rest, alphas, noise)
    mean = Correction(affine.mean.about(distances.origin), mean_gain, level)

    misfits = prior.geometry.grams(data - list(map(mean.at, distances.controls, states + level)))
    fit = np.sqrt(np.abs(np.diag(hyperparameters.relative(misfits, energy, prior.members))))
    is_automatic = is_automatic or gain is not None
    return ExtendedPosterior(
        prior, distances, data, states, curvature, gain, affine, mean, fit.tolist(), is_automatic
    )


def nodal_mean_squares(prior: Prior, data: Rows) -> np.ndarray:
    blocks = [data[:, field.span] for field in prior.states.fields]
    sums = np.array([((block**2).sum(), block.size) for block in blocks])
    squares, counts = prior.states.comm.allreduce(sums).T
    return squares / counts
