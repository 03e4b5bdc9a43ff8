"""One random discrepancy, drawn only along the directions in which it is used: Algorithm 1."""

from typing import NamedTuple

import numpy as np
from firedrake.randomfunctiongen import PCG64, RandomGenerator
from mpi4py import MPI

from ..errors import HDSAError
from ..fields.vectors import Vector
from .discrepancy import Discrepancy
from .prior import Prior


def child_generator(rng: np.random.Generator | None, comm: MPI.Comm) -> np.random.Generator:
    """A generator of its own for one sample, so that later draws from ``rng`` do not matter."""
    if rng is not None and not isinstance(rng, np.random.Generator):
        raise HDSAError("rng must be a generator, such as RandomGenerator(PCG64(seed=1)).")
    seed = None if rng is None else comm.bcast(int(rng.integers(2**62)))
    return RandomGenerator(PCG64(seed=seed, comm=comm))


class PriorSample:
    """δ(z) = y_0 + Σ_k (v_kᵀ Q (z − centre)) y_k, where each y_k is from N(0, L⁻¹).

    The whole slope has state × control entries. So the Q-orthonormal v_k are added as controls are
    asked for, which gives the values at any set of controls their exact joint distribution.
    """

    def __init__(self, prior: Prior, rng: np.random.Generator | None) -> None:
        self._prior = prior
        self.rng = child_generator(rng, prior.states.comm)
        self._offset = prior.covariance.sample(self.rng)
        self._directions: list[tuple[Vector, Vector, Vector]] = []  # v_k, Q v_k, y_k

    def __call__(self, z: Vector) -> Vector:
        """δ(z)"""
        prior = self._prior
        dot = prior.controls.dot
        rest = z - prior.centre
        value = self._offset
        explained = 0.0
        for direction, image, field in 2 * self._directions:  # twice, to stay orthogonal
            along = dot(image, rest)
            rest = rest - along * direction
            value = value + along * field
            explained += along**2
        image = prior.metric(rest)
        square = dot(image, rest)
        if square > 1e-24 * (1 + explained):
            length = np.sqrt(square)
            field = prior.covariance.sample(self.rng)
            self._directions.append((rest / length, image / length, field))
            value = value + length * field
        return value

    def frozen(self, z: Vector, weight: Vector) -> Discrepancy:
        """This draw as a whole map. It is exact at ``z``, at earlier controls, and in δ′ᵀ weight.

        Those are all that the update reads of it. Off the known v_k, δ′ᵀ w is a draw d from
        N(0, (wᵀ L⁻¹ w) Q). The rest of the slope is its mean given that, L⁻¹ w dᵀ / (wᵀ L⁻¹ w).
        This must be the sample's last use.
        """
        prior = self._prior
        value = self(z)
        spread = prior.covariance.apply(weight)
        deviation = np.sqrt(max(0.0, prior.states.dot(weight, spread)))
        free = prior.metric.sample(self.rng)
        free = free - sum(prior.controls.dot(v, free) * image for v, image, _ in self._directions)
        covectors = [free, *(image for _, image, _ in self._directions)]
        fields = [spread / (deviation or 1.0), *(field for *_, field in self._directions)]
        return Discrepancy(
            prior.controls, prior.states, z, value, np.array(covectors), np.array(fields)
        )


class PosteriorSample(NamedTuple):
    """A ``draw`` from the prior, plus the ``shift`` that makes it fit the runs."""

    draw: PriorSample
    shift: Discrepancy

    def __call__(self, z: Vector) -> Vector:
        return self.draw(z) + self.shift(z)

    def frozen(self, z: Vector, weight: Vector) -> Discrepancy:
        return self.draw.frozen(z, weight) + self.shift
