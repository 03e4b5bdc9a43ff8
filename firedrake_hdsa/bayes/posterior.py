"""The posterior of the discrepancy, given the runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import one_of, positive
from ..fields.ensemble import failing_together
from ..fields.layout import PerField
from ..fields.reporting import stage
from ..fields.vectors import Rows, Vector, symmetric_eigenpairs
from . import hyperparameters
from .design import Design
from .discrepancy import Discrepancy
from .gain import Gain, Regression
from .prior import Prior
from .sampling import Sample

AFTER_A_GRADIENT = 4.0  # the curvature in an interval then: with less, it holds half of the time


@dataclass(frozen=True)
class Measured:
    """``excesses`` are the runs' own objectives less the tape's. ``adjusted`` fits a draw."""

    excesses: np.ndarray
    has_gradient: bool
    adjusted: Callable[[Discrepancy], Discrepancy]


class Posterior:
    """``prior``, conditioned on the discrepancies y_l = ``data`` of the runs of ``design``.

    The data's covariance is G ⊗ L⁻¹ + α I ⊗ W⁻¹. In G's eigenvectors the runs decouple. A gain is
    inferred first, from the cheap ``states`` S̃(z_l), and the rest from y_l − ρ S̃(z_l).

    Attributes
    ----------
    mean
        δ̄, the posterior mean.
    gain
        ρ, if the prior has one.
    fit
        For each run, the L² error of the mean there, relative to the runs' root mean square.
    measured
        What the runs gave besides their states, once `mean` has taken that in.
    is_automatic
        Whether the package has chosen the prior.
    steps
        The most CG steps that a shifted solve took.
    """

    @stage("posterior")
    def __init__(
        self,
        prior: Prior,
        design: Design,
        data: Rows,
        alpha: PerField | None = None,
        noise: str = "L2",
        curvature: float = 0.0,
        states: Rows | None = None,
    ) -> None:
        self.prior = prior
        self.controls = design.controls
        self.data = data
        self.design = design
        self._noise = one_of(noise, "noise", ("L2", "nodal"))
        self.curvature = positive(curvature, "curvature", or_zero=True)
        time = prior.covariance.time
        energy = time.pool(hyperparameters.mean_squares(prior.geometry.grams(data)))
        jitter = hyperparameters.JITTER if alpha is None or prior.gain else 0.0
        if alpha is None:
            squares = energy if noise == "L2" else time.pool(nodal_mean_squares(prior, data))
            alpha = hyperparameters.alpha(squares)
        self.alpha = np.array(time.per_field(alpha, "alpha"))
        self._model_error = design.model_error(self.curvature, jitter)
        self._values, self._vectors = design.eigenpairs(self.curvature, jitter)

        self.gain: Gain | None = None
        self.states = data
        gain = None  # the states count only with a gain
        if prior.gain:
            self.states = (
                np.array(list(map(prior.gain.model, self.controls))) if states is None else states
            )
            weights = self._vectors / self._values @ self._vectors.T
            regression = Regression(prior.geometry, self.states, data)
            self.gain = regression.gain(weights, prior.gain.variances)
            gain = prior.states.spread(self.gain.mean)
        self.steps = 0
        with failing_together(prior.members):
            self.mean = self._condition(np.array(list(map(self._weighted, self._rest(gain)))), gain)
        self._covectors = self.mean.covectors
        self.measured: Measured | None = None
        self.is_automatic = prior.gain is not None
        misfits = prior.geometry.grams(data - list(map(self.mean.at, self.controls, self.states)))
        self.fit = np.sqrt(
            np.abs(np.diag(hyperparameters.relative(misfits, energy, prior.members)))
        ).tolist()

    @property
    def has_gradient(self) -> bool:
        return self.measured is not None and self.measured.has_gradient

    @property
    def has_slope(self) -> bool:
        """Whether the runs show anything of how δ changes with the control."""
        return self.has_gradient or self.design.local.max() > hyperparameters.JITTER

    def _rest(self, gain: Vector | None) -> Rows:
        return self.data if gain is None else self.data - gain * self.states

    def _weighted(self, vector: Vector) -> Vector:
        """W vector"""
        return self.prior.geometry.mass(vector) if self._noise == "L2" else vector

    def _condition(self, weighted: Rows, gain: Vector | None) -> Discrepancy:
        """The posterior mean for data y, given W y_l for each run.

        For each eigenpair (λ_i, g_i) of G, (λ_i W + α L) ĉ_i = Σ_l g_il W y_l. Then
        δ̄(z) = Σ_i Σ_l g_il [1 + (z − centre)ᵀ Q (z_l − centre)] ĉ_i.
        """
        prior = self.prior
        fields = []
        for value, rhs in zip(self._values, self._vectors.T @ weighted):
            shifts = self.alpha / value
            solution, steps = prior.covariance.shifted_solve(shifts, self._noise, rhs / value)
            fields.append(solution)
            self.steps = max(self.steps, steps)
        offset = self._vectors.sum(axis=0) @ fields
        covectors = self._vectors.T @ self.design.images
        mean = Discrepancy(
            prior.controls, prior.states, prior.centre, offset, covectors, np.array(fields), gain
        )
        return mean.about(self.design.origin)

    @stage("sample")
    def sample(self, rng: np.random.Generator | None) -> Sample:
        """Matheron's rule: a prior draw, plus the mean for the data less that draw's noisy runs."""
        sample = Sample(self.prior, rng, self.gain)
        residuals = self._rest(sample.gain) - [sample.affine(z) for z in self.controls]
        if self._model_error.any():
            values, vectors = symmetric_eigenpairs(self.prior.states.comm, self._model_error)
            draws = [self.prior.covariance.sample(sample.rng) for _ in values]
            residuals -= (vectors * np.sqrt(np.maximum(values, 0))) @ draws
        noisy = [self._weighted(r) - self._weighted_noise(sample.rng) for r in residuals]
        sample.correction = self._condition(np.array(noisy), None)
        return sample

    def _weighted_noise(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, α W), which is W times a draw of the noise."""
        parts = [
            matrices.white_noise(rng)
            if self._noise == "L2"
            else rng.standard_normal(span.stop - span.start)
            for span, matrices in self.prior.geometry.fields
        ]
        return np.concatenate([np.sqrt(alpha) * part for alpha, part in zip(self.alpha, parts)])

    @cached_property
    def typical(self) -> Rows:
        """Fields whose outer products sum to about L⁻¹: the prior's, or else the runs' own."""
        if self.prior.typical is not None:
            return self.prior.typical
        return (self._vectors / np.sqrt(self._values * len(self._values))).T @ self.data

    def slope_covariance(self, direction: Vector) -> Vector:
        """Q̄ direction = (Q − Q Z G⁻¹ Zᵀ Q) direction, with the runs' offsets Z. It leaves out α."""
        along = self.prior.controls.gram(self._covectors, direction)
        return self.prior.metric(direction) - (along / self._values) @ self._covectors

    def noise_variance(self, weight: Vector) -> float:
        """Of weight · y in one run: α weightᵀ W⁻¹ weight."""
        inverse = self.prior.geometry.mass_inverse(weight) if self._noise == "L2" else weight
        return self.prior.states.dot(self.prior.states.spread(self.alpha) * weight, inverse)

    def variances(self, z: Vector, state: Vector, weight: Vector) -> tuple[float, float]:
        """Of δ(z) as a multiple of L⁻¹, and of weight · δ(z). ``state`` is S̃(z)."""
        prior = self.prior
        dot = self.prior.controls.dot
        offset = z - prior.centre
        local = z - self.design.origin
        scale = prior.states.dot(weight, prior.covariance.apply(weight))
        noise = self.noise_variance(weight)
        eigenvalues = self._values + noise / (scale or 1.0)
        along = self._vectors.sum(axis=0) + prior.controls.gram(self._covectors, offset)
        factor = max(0.0, 1 + dot(offset, prior.metric(offset)) - along**2 @ (1 / eigenvalues))
        distance = dot(local, prior.metric(local))
        factor += self.curvature * distance**2
        if self.has_gradient:  # which leaves the error of an affine δ, and that of the fit
            not_affine = max(self.curvature, AFTER_A_GRADIENT) * distance**2
            return factor, (not_affine + hyperparameters.JITTER) * scale + noise
        if self.gain is None:
            return factor, factor * scale
        # The runs fix δ at their own controls, whatever ρ is.
        unseen = weight * (state - (self._vectors @ (along / eigenvalues)) @ self.states)
        sums = prior.states.comm.allreduce(
            np.array([unseen[f.span].sum() for f in prior.states.fields])
        )
        return factor, factor * scale + self.gain.variances @ sums**2


def nodal_mean_squares(prior: Prior, data: Rows) -> np.ndarray:
    blocks = [data[:, field.span] for field in prior.states.fields]
    sums = np.array([((block**2).sum(), block.size) for block in blocks])
    squares, counts = prior.states.comm.allreduce(sums).T
    return squares / counts
