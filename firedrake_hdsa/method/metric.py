"""Q = ζ⁻² M_z: how much the discrepancy is expected to change for a change of the control."""

from collections.abc import Sequence

import numpy as np

from ..fields.matrices import Geometry
from ..fields.vectors import Vector


class ControlMetric:
    """``zeta`` has, for each field of the control, the change at which δ changes by its size."""

    def __init__(self, geometry: Geometry, zeta: Sequence[float]) -> None:
        self.geometry = geometry
        self.zeta = zeta
        self.weights = 1 / geometry.layout.spread(zeta)

    def __call__(self, vector: Vector) -> Vector:
        """Q vector"""
        return self.weights * self.geometry.mass(self.weights * vector)

    def sample(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, Q)."""
        return self.weights * self.geometry.white_noise(rng)
