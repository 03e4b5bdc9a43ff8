"""From a smooth field's values at some points to the whole field, and how noisy they are."""

from collections.abc import Sequence
from itertools import product, starmap
from typing import NamedTuple

import numpy as np

from ..fields.vectors import Rows, symmetric_eigenpairs
from ..method.covariance import FieldCovariance
from ..runs.probes import Probes
from .hyperparameters import LEAST_SQUARED_NORM, LIKELIHOOD_MARGIN

MAX_KRIGED_VALUES = 150  # more values than this are kriged in so many smooth combinations
INDEPENDENT = 1e-12  # an eigenvalue of those combinations' Gram matrix, over the largest
# The choices for the two variances of a `Scatter`.
NOISE_RATIOS = 10.0 ** np.r_[-9, np.arange(-6, 1.1, 0.5)]
RUN_RATIOS = 10.0 ** np.r_[-8, np.arange(-5, 0.1)]
# Those for detail that is finer than the points' spacing. Unlike noise, it is alike in like runs.
ROUGHNESS_RATIOS = np.r_[0, 10.0 ** np.arange(-4, 1.1)]


class Kriging:
    """δ = L⁻¹ Hᵀ (H L⁻¹ Hᵀ + ν I)⁻¹ y, in the leading eigenvectors of H L⁻¹ Hᵀ.

    Attributes
    ----------
    variances
        The eigenvalues, scaled so that a value at one point has the variance one.
    """

    def __init__(self, probes: Probes, covariance: FieldCovariance) -> None:
        self._probes = probes
        self._comm = comm = probes.comm

        def spread(rows: Rows) -> tuple[Rows, Rows]:
            fields = np.array([covariance.apply(probes.transpose(row)) for row in rows])
            return fields, np.array(list(map(probes.apply, fields)))

        if probes.count <= MAX_KRIGED_VALUES:
            basis = (np.arange(probes.count)[:, None] == probes.places) * 1.0
        else:
            rng = np.random.default_rng(0)
            starts = [
                rng.standard_normal(probes.count)[probes.places] for _ in range(MAX_KRIGED_VALUES)
            ]
            basis = spread(np.array(starts))[1]
            for _ in range(2):  # the second time removes the round-off of the first
                values, vectors = symmetric_eigenpairs(comm, comm.allreduce(basis @ basis.T))
                kept = values > INDEPENDENT * values[-1]
                basis = (vectors[:, kept] / np.sqrt(values[kept])).T @ basis
        fields, images = spread(basis)
        values, vectors = symmetric_eigenpairs(comm, comm.allreduce(basis @ images.T))
        scale = values.sum() / probes.count
        self.variances = np.maximum(values, 0) / scale
        self._basis = vectors.T @ basis
        self._fields = vectors.T @ fields / scale

    def components(self, values: Rows) -> np.ndarray:
        """Of each row of ``values``, on the eigenvectors."""
        return self._comm.allreduce(values @ self._basis.T)

    def fields(self, values: Rows, kernel: np.ndarray, noise: float) -> Rows:
        """The posterior mean for each row of ``values``. The ``kernel`` correlates the rows."""
        components = self.components(values)
        sizes, mixing = symmetric_eigenpairs(self._comm, kernel)
        sizes = np.maximum(sizes, 0)[:, None]
        weights = mixing @ (mixing.T @ components * sizes / (sizes * self.variances + noise))
        found = weights @ self._fields
        if len(self._basis) < self._probes.count:  # the detail that the combinations have left
            found += list(map(self._probes.near_the_points, values - components @ self._basis))
        return found


class Scatter(NamedTuple):
    """Variances, relative to the field's."""

    noise: float  # of each value by itself
    between_runs: float  # of a smooth part that each run has by itself
    scale: float = 0.0  # the field's own variance, in its units


def likeliest_scatter(
    components: Sequence[np.ndarray],
    variances: Sequence[np.ndarray],
    sizes: np.ndarray,
    known_noise: float | None,
) -> Scatter:
    """By marginal likelihood. The values are taken as exact, unless they clearly show noise.

    Where noise and a part of each run's own explain them alike, it is noise: taking that for a
    signal would give a wild slope between two near runs.

    Each item of ``components`` has a row for each eigenvector of the runs' kernel, which has the
    eigenvalues ``sizes``, and a column for each of the matching ``variances``. ``known_noise`` is
    the variance of a value, if the user has given it.
    """
    squares = np.hstack(components) ** 2
    in_space = np.concatenate(variances)

    def judged(noise: float, between_runs: float, roughness: float) -> tuple[float, Scatter]:
        """−2 log likelihood, at the likeliest scale or at the one that the known noise implies."""
        expected = np.outer(np.maximum(sizes, 0) + between_runs, in_space + roughness) + noise
        scale = max(float(np.mean(squares / expected)), LEAST_SQUARED_NORM)
        if known_noise:
            scale = known_noise / noise
        misfit = float(np.sum(np.log(scale * expected) + squares / (scale * expected)))
        if noise > NOISE_RATIOS[0] and not known_noise:
            misfit += LIKELIHOOD_MARGIN
        if between_runs > RUN_RATIOS[0]:
            misfit += 2 * LIKELIHOOD_MARGIN
        return misfit, Scatter(noise, between_runs, scale)

    return min(starmap(judged, product(NOISE_RATIOS, RUN_RATIOS, ROUGHNESS_RATIOS)))[1]
