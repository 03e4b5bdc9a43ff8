"""The posterior of the discrepancy, given the runs."""

import numpy as np

from ..errors import HDSAError, one_of, positive
from ..fields.ensemble import failing_together
from ..fields.layout import PerField
from ..fields.reporting import stage
from ..fields.vectors import Rows, Vector, symmetric_eigenpairs
from . import hyperparameters
from .affine import AffineMap
from .prior import Prior
from .sampling import Sample


class Posterior:
    """``prior``, conditioned on the discrepancies y_l = ``data`` at z_l = ``controls``.

    The data's covariance is G ⊗ L⁻¹ + α I ⊗ W⁻¹. Here G = 1 + X + curvature X∘X, with
    X_kl = (z_k − centre)ᵀ Q (z_l − centre). In G's eigenvectors the runs decouple.

    Attributes
    ----------
    mean
        δ̄, the posterior mean.
    fit
        For each run, the L² error of the mean there, relative to the runs' root mean square.
    steps
        The most CG steps that a shifted solve took.
    """

    @stage("posterior")
    def __init__(
        self,
        prior: Prior,
        controls: Rows,
        data: Rows,
        alpha: PerField | None = None,
        noise: str = "L2",
        curvature: float = 0.0,
    ) -> None:
        self.prior, self.controls, self.data = prior, controls, data
        self._noise = one_of(noise, "noise", ("L2", "nodal"))
        self.curvature = positive(curvature, "curvature", or_zero=True)
        time = prior.covariance.time
        energy = time.pool(hyperparameters.mean_squares(prior.geometry.grams(data)))
        jitter = hyperparameters.JITTER if alpha is None else 0.0
        if alpha is None:
            squares = energy if noise == "L2" else time.pool(self._nodal_mean_squares())
            alpha = hyperparameters.alpha(squares)
        self.alpha = np.array(time.per_field(alpha, "alpha"))

        self._images, products = self._offset_products()
        self._model_error = self.curvature * products**2 + jitter * np.eye(len(products))
        values, vectors = symmetric_eigenpairs(prior.states.comm, 1 + products + self._model_error)
        independent = values > 1e-14 * values[-1]
        self._values, self._vectors = values[independent], vectors[:, independent]

        self.steps = 0
        with failing_together(prior.members):
            self.mean = self._condition(np.array([self._weighted(y) for y in data]))
        misfits = prior.geometry.grams(data - [self.mean.at(z) for z in controls])
        self.fit = np.sqrt(
            np.abs(np.diag(hyperparameters.relative(misfits, energy, prior.members)))
        ).tolist()

    def _offset_products(self) -> tuple[Rows, np.ndarray]:
        """Q (z_l − centre) for each run, and X."""
        offsets = self.controls - self.prior.centre
        images = np.array([self.prior.metric(offset) for offset in offsets])
        products = self.prior.controls.gram(offsets, images)
        products = (products + products.T) / 2
        if np.linalg.eigvalsh(products)[0] < -1e-6 * np.abs(products).max():
            raise HDSAError("The control metric is negative between the runs. Use a positive one.")
        return images, products

    def _nodal_mean_squares(self) -> np.ndarray:
        states = self.prior.states
        blocks = [self.data[:, field.span] for field in states.fields]
        sums = np.array([((block**2).sum(), block.size) for block in blocks])
        squares, counts = states.comm.allreduce(sums).T
        return squares / counts

    def _weighted(self, vector: Vector) -> Vector:
        """W vector"""
        return self.prior.geometry.mass(vector) if self._noise == "L2" else vector

    def _condition(self, weighted: Rows) -> AffineMap:
        """The posterior mean for data y, given W y_l for each run.

        For each eigenpair (λ_i, g_i) of G, (λ_i W + α L) ĉ_i = Σ_l g_il W y_l. Then
        δ̄(z) = Σ_i Σ_l g_il [1 + (z − centre)ᵀ Q (z_l − centre)] ĉ_i.
        """
        prior, fields = self.prior, []
        for value, rhs in zip(self._values, self._vectors.T @ weighted):
            shifts = self.alpha / value
            solution, steps = prior.covariance.shifted_solve(shifts, self._noise, rhs / value)
            fields.append(solution)
            self.steps = max(self.steps, steps)
        offset, covectors = self._vectors.sum(axis=0) @ fields, self._vectors.T @ self._images
        return AffineMap(
            prior.controls, prior.states, prior.centre, offset, covectors, np.array(fields)
        )

    @stage("sample")
    def sample(self, rng: np.random.Generator | None) -> Sample:
        """Matheron's rule: a prior draw, plus the mean for the data less that draw's noisy runs."""
        sample = Sample(self.prior, rng)
        residuals = self.data - [sample.at(z) for z in self.controls]
        if self._model_error.any():
            values, vectors = symmetric_eigenpairs(self.prior.states.comm, self._model_error)
            draws = [self.prior.covariance.sample(sample.rng) for _ in values]
            residuals -= (vectors * np.sqrt(np.maximum(values, 0))) @ draws
        noisy = [self._weighted(r) - self._weighted_noise(sample.rng) for r in residuals]
        sample.correction = self._condition(np.array(noisy))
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

    def squared_norm(self, values: np.ndarray) -> float:
        """valuesᵀ G⁻¹ values, for one number from each run."""
        return float(((values @ self._vectors) ** 2 / self._values).sum())

    def slope_covariance(self, direction: Vector) -> Vector:
        """(Q − Q Z G⁻¹ Zᵀ Q) direction, with the runs' offsets Z. The noise α is left out."""
        along = self.prior.controls.gram(self.mean.covectors, direction)
        return self.prior.metric(direction) - (along / self._values) @ self.mean.covectors
