"""One random discrepancy, drawn only along the directions in which it is used."""

import numpy as np
from firedrake.randomfunctiongen import PCG64, RandomGenerator
from mpi4py import MPI

from ..errors import HDSAError
from ..fields.vectors import Vector
from .affine import AffineMap
from .prior import Prior


def child_generator(rng: np.random.Generator | None, comm: MPI.Comm) -> np.random.Generator:
    """A generator of its own for one sample, so that later draws from ``rng`` do not matter."""
    if rng is not None and not isinstance(rng, np.random.Generator):
        raise HDSAError("rng must be a generator, such as RandomGenerator(PCG64(seed=1)).")
    seed = None if rng is None else comm.bcast(int(rng.integers(2**62)))
    return RandomGenerator(PCG64(seed=seed, comm=comm))


class Sample:
    """δ(z) = y_0 + Σ_k (v_kᵀ Q (z − centre)) y_k + correction(z), with each y_k from N(0, L⁻¹).

    The whole slope has state × control entries. So the Q-orthonormal v_k are added as controls are
    asked for, which gives the values at any set of controls their exact joint distribution.
    """

    def __init__(self, prior: Prior, rng: np.random.Generator | None) -> None:
        self._prior, self.rng = prior, child_generator(rng, prior.states.comm)
        self._offset = prior.covariance.sample(self.rng)
        self._directions: list[tuple[Vector, Vector, Vector]] = []  # v_k, Q v_k, y_k
        self.correction: AffineMap | None = None

    def at(self, z: Vector) -> Vector:
        prior, dot = self._prior, self._prior.controls.dot
        rest, value, explained = z - prior.centre, self._offset, 0.0
        for direction, image, field in 2 * self._directions:  # twice, to stay orthogonal
            along = dot(image, rest)
            rest = rest - along * direction
            value = value + along * field
            explained += along**2
        image = prior.metric(rest)
        if (square := dot(image, rest)) > 1e-24 * (1 + explained):
            length, field = np.sqrt(square), prior.covariance.sample(self.rng)
            self._directions.append((rest / length, image / length, field))
            value = value + length * field
        return value if self.correction is None else value + self.correction.at(z)

    def transpose(self, weight: Vector) -> Vector:
        """δ′ᵀ w: a draw from N(0, (wᵀ L⁻¹ w) Q), set to y_k · w along each known v_k.

        This must be the sample's last use.
        """
        prior = self._prior
        free = np.sqrt(prior.covariance.variance(weight)) * prior.metric.sample(self.rng)
        result = free if self.correction is None else free + self.correction.transpose(weight)
        for direction, image, field in self._directions:
            known = prior.states.dot(field, weight) - prior.controls.dot(direction, free)
            result = result + known * image
        return result
