"""The posterior of the discrepancy, given the runs: equations (14) to (19)."""

import numpy as np

from ..fields.vectors import Rows, Vector, symmetric_eigenpairs
from .design import Design
from .discrepancy import Discrepancy
from .prior import Prior
from .sampling import PosteriorSample, PriorSample


class Posterior:
    """``prior``, conditioned on the runs of ``design`` and their ``data`` y_l = S(z_l) − S̃(z_l).

    The data's noise has the covariance α W⁻¹, with one ``alpha`` for each field. W is I for the
    paper's ``"nodal"`` ``noise``, and the mass matrix for ``"L2"``. So the data's covariance is
    G ⊗ L⁻¹ + α I ⊗ W⁻¹, and in the eigenvectors of G the runs decouple.

    Attributes
    ----------
    mean
        δ(z, θ̄), for the posterior mean θ̄ of equation (15).
    steps
        The most CG steps that a shifted solve took.
    """

    def __init__(
        self, prior: Prior, design: Design, data: Rows, alpha: np.ndarray, noise: str
    ) -> None:
        self.prior = prior
        self.design = design
        self.alpha = alpha
        self.noise = noise
        self.steps = 0
        self.mean = self._mean_for([self._weighted(y) for y in data])

    def _weighted(self, vector: Vector) -> Vector:
        """W vector"""
        return self.prior.geometry.mass(vector) if self.noise == "L2" else vector

    def _mean_for(self, weighted_data: list[Vector]) -> Discrepancy:
        """The posterior mean for any data, which is given as W y_l.

        For each eigenpair (λ_i, g_i) of G, solve (λ_i W + α L) c_i = Σ_l g_il W y_l. Then
        δ̄(z) = Σ_i [Σ_l g_il + w_iᵀ Q (z − centre)] c_i, with the w_i of equation (17).
        """
        prior = self.prior
        design = self.design
        fields = []
        for value, rhs in zip(design.values, design.vectors.T @ np.array(weighted_data)):
            field, steps = prior.covariance.shifted_solve(
                self.alpha / value, self.noise, rhs / value
            )
            fields.append(field)
            self.steps = max(self.steps, steps)
        offset = design.vectors.sum(axis=0) @ fields
        covectors = design.vectors.T @ design.images
        return Discrepancy(
            prior.controls, prior.states, prior.centre, offset, covectors, np.array(fields)
        )

    def slope_covariance(self, direction: Vector) -> Vector:
        """Q̄ direction, where Q̄ takes the place of Q after the runs: equation (19) for α = 0.

        Q̄ = Q − Σ_i Q w_i w_iᵀ Q / λ_i, and ``mean.covectors`` are the Q w_i.
        """
        covectors = self.mean.covectors
        along = self.prior.controls.gram(covectors, direction)
        return self.prior.metric(direction) - (along / self.design.values) @ covectors

    def sample(self, draw: PriorSample, data: Rows) -> PosteriorSample:
        """Turn a ``draw`` from the prior into one from the posterior for ``data``.

        By Matheron's rule, add the posterior mean for the data less the draw's own noisy runs.
        """
        prior = self.prior
        residuals = data - [draw(z) for z in self.design.controls]
        if self.design.error.any():
            values, vectors = symmetric_eigenpairs(prior.states.comm, self.design.error)
            errors = [prior.covariance.sample(draw.rng) for _ in values]
            residuals -= (vectors * np.sqrt(np.maximum(values, 0))) @ errors
        noisy = [self._weighted(y) - self._weighted_noise(draw.rng) for y in residuals]
        return PosteriorSample(draw, self._mean_for(noisy))

    def _weighted_noise(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, α W), which is W times a draw of the noise."""
        states = self.prior.states
        deviations = states.spread(np.sqrt(self.alpha))
        if self.noise == "L2":
            return deviations * self.prior.geometry.white_noise(rng)
        return deviations * rng.standard_normal(states.size)
