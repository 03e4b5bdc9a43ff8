"""Hyper-parameters from the data. Every rule is free of units and converges with the mesh."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..fields.matrices import FieldMatrices, Geometry
from ..fields.vectors import Rows, Vector, dot, is_real

RELATIVE_NOISE = 1e-6  # the default white noise, as a fraction of the discrepancy
# Added to G's diagonal: runs that differ by less than its root give no slope.
RUN_ERROR_VARIANCE = 1e-8
# The expected variance of the quadratic part at the farthest run, relative to the linear part's:
EXPECTED_CURVATURE = 5e-3  # in the automatic prior
LINEAR_UPDATE_CURVATURE = 1e-3  # for the linear update, unless the runs show otherwise
LIKELIHOOD_MARGIN = 4  # in −2 log likelihood: about two standard deviations
LEAST_SQUARED_NORM = 1e-100  # stands in for the squared size of a field whose data is zero

# The pointwise variance of (1 − Δ)⁻¹ applied to white noise, in 0, 1, 2 and 3 dimensions.
_MATERN_VARIANCES = (1.0, 1 / 4, 1 / (4 * math.pi), 1 / (8 * math.pi))


def _side(matrices: FieldMatrices) -> float:
    """The side of a cube as large as the domain."""
    return matrices.volume ** (1 / matrices.mesh.topological_dimension)


def epsilon(
    geometry: Geometry, data: Rows, energy: Vector, pool: Callable[[Vector], Vector]
) -> list[float]:
    """‖y‖² / ‖∇y‖², the data's squared length scale, and at most the domain's."""
    roughness = np.zeros(len(energy))
    for index in np.flatnonzero(energy):
        span, m = geometry.fields[index]
        squares = [dot(m.comm, y, m.componentwise(m.stiffness.apply, y)) for y in data[:, span]]
        roughness[index] = np.mean(squares)
    return [
        1.0 if m.discrete else 1 / max(r / max(e, LEAST_SQUARED_NORM), _side(m) ** -2)
        for (_, m), e, r in zip(geometry.fields, energy, pool(roughness))
    ]


def _trace(matrices: FieldMatrices, epsilon: float, rescaled: bool) -> float:
    """E‖δ‖² at γ = 1: Weyl's formula for a cube of the domain's volume."""
    if rescaled or (matrices.discrete and not is_real(matrices.space)):
        return matrices.value_size * matrices.volume
    if matrices.discrete:
        return matrices.value_size
    dimension = matrices.mesh.topological_dimension
    ratio = 2 * _side(matrices) / math.sqrt(epsilon)
    terms = (
        math.comb(dimension, k) * _MATERN_VARIANCES[k] * ratio**k for k in range(dimension + 1)
    )
    return matrices.value_size * max(1.0, sum(terms) / 2**dimension)


def gamma(
    geometry: Geometry, epsilons: Sequence[float], energy: Vector, rescaled: bool
) -> list[float]:
    """The value at which the prior's mean square is the data's."""
    return [
        math.sqrt(_trace(matrices, epsilon, rescaled) / max(e, LEAST_SQUARED_NORM))
        for (_, matrices), epsilon, e in zip(geometry.fields, epsilons, energy)
    ]


def mean_squares(grams: np.ndarray) -> Vector:
    """For each field, the mean over the runs of the squared L² norm."""
    return np.einsum("fii->f", grams) / grams.shape[1]


def relative(grams: np.ndarray, energy: Vector, members: MPI.Comm) -> np.ndarray:
    """The runs' products averaged over the fields, each in units of its own mean square."""
    products = members.allreduce(np.tensordot(1 / np.maximum(energy, LEAST_SQUARED_NORM), grams, 1))
    return products / max(1, members.allreduce(np.count_nonzero(energy)))


def time_variances(geometry: Geometry, data: Rows) -> list[float]:
    """‖y(t)‖² / max ‖y‖² + 0.01 for each Function of a list, averaged over its fields."""
    energy = mean_squares(geometry.grams(data)).reshape(len(geometry.layout.spaces), -1)
    shares = (energy / np.maximum(energy.max(axis=0), LEAST_SQUARED_NORM)).sum(axis=1)
    return list(shares / (shares.max() or 1.0) + 0.01)


def _spread(gram: np.ndarray) -> float:
    """The mean squared distance of vectors from their mean."""
    return max(0.0, float(np.mean(np.diag(gram)) - np.mean(gram)))


def zeta(distances: np.ndarray, data: np.ndarray) -> Vector:
    """The change of control over which the data changed by its own size.

    ``distances`` holds, for each field of the control, the products of the optimum and of the runs'
    offsets from it. Each field is measured against the larger of the two. Runs at one control say
    nothing about ζ: it is then the optimum's norm, and at least ten times the offset.
    """
    sizes = np.abs(np.einsum("fii->fi", distances))
    units = np.maximum(sizes[:, 0], 100 * sizes[:, 1:].max(axis=1))
    units[units == 0] = 1.0
    moved = _spread(np.tensordot(1 / units, distances[:, 1:, 1:], 1))
    factor = 1.0
    if moved > 1e-12:
        factor = np.clip(moved / max(_spread(data), LEAST_SQUARED_NORM), 1e-4, 1e4 * moved + 1)
    return np.sqrt(factor * units)


def curvature(products: np.ndarray, data: np.ndarray, *, sceptical: bool) -> float:
    """The size of the discrepancy's quadratic part, by marginal likelihood.

    ``products`` are those of the runs' offsets in the control metric, and ``data`` those of their
    discrepancies. Only differences between runs count, and their common scale is free. Runs that
    are nearly dependent, but whose data is not, are the evidence. Without any, it is
    `EXPECTED_CURVATURE` at the farthest run, or zero if ``sceptical``.
    """
    reach = products.diagonal().max()
    differences = scipy.linalg.null_space(np.ones((1, len(data))))
    data = differences.T @ data @ differences
    if not (reach > 0 and np.trace(data) > 0):
        return 0.0
    products = (products + products.T) / (2 * reach)

    def misfit(value: float) -> float:
        """−2 log likelihood: log det C + n log tr(C⁻¹ Y), with C = X + value X∘X."""
        kernel = differences.T @ (products + value * products**2) @ differences
        variances, modes = np.linalg.eigh(kernel)
        variances = np.maximum(variances, 0) + 1e-10
        squares = np.maximum(np.diag(modes.T @ data @ modes), 0)
        return float(np.log(variances).sum() + len(data) * np.log((squares / variances).sum()))

    expected = LINEAR_UPDATE_CURVATURE if sceptical else EXPECTED_CURVATURE
    decades = np.arange(-5, 3.01, 0.05)
    scores = [misfit(expected * 10**decade) + decade**2 / 2 for decade in decades]
    if sceptical and misfit(0.0) < min(scores) + LIKELIHOOD_MARGIN:
        return 0.0
    return float(expected * 10 ** decades[np.argmin(scores)] / reach)


def alpha(squares: Vector) -> list[float]:
    """From each field's mean square, in the noise's own norm."""
    return [RELATIVE_NOISE**2 * max(square, LEAST_SQUARED_NORM) for square in squares]
