"""Control metrics beyond the paper's: one that ignores fine detail, and any custom operator."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import HDSAError
from ..fields.matrices import Geometry
from ..fields.vectors import Action, Vector
from ..method.metric import ControlMetric


class CustomMetric(NamedTuple):
    apply: Action
    sample: Callable[[np.random.Generator], Vector] | None = None  # a draw from N(0, Q)


class ExtendedMetric(ControlMetric):
    """ζ⁻² M E⁻¹ M E⁻¹ M with E = ε K + M, or ζ⁻² times a ``custom`` operator."""

    def __init__(
        self, geometry: Geometry, zeta: Sequence[float], epsilon: float, custom: CustomMetric | None
    ) -> None:
        super().__init__(geometry, zeta)
        self._epsilon = epsilon
        self._custom = custom

    def _smooth(self, vector: Vector) -> Vector:
        """E⁻¹ vector"""
        if not self._epsilon:
            return self.geometry.mass_inverse(vector)
        fields = self.geometry.fields
        return np.concatenate(
            [m.componentwise(m.inverse(self._epsilon, 0.0), vector[span]) for span, m in fields]
        )

    def __call__(self, vector: Vector) -> Vector:
        if self._custom is not None:
            return self.weights * self._custom.apply(self.weights * vector)
        if self._epsilon:
            return self.geometry.mass(self.covariance(self.geometry.mass(vector)))
        return super().__call__(vector)

    def covariance(self, dual: Vector) -> Vector:
        """ζ⁻² E⁻¹ M E⁻¹, the inverse of the weight W_z that ranks the Hessian's eigenvectors."""
        smoothed = self._smooth(dual)
        if self._epsilon:
            smoothed = self._smooth(self.geometry.mass(smoothed))
        return self.weights**2 * smoothed

    def sample(self, rng: np.random.Generator) -> Vector:
        if self._custom is not None:
            if self._custom.sample is None:
                raise HDSAError(
                    "Samples of the optimum need the square root of the control metric, which a "
                    "custom metric lacks. Use a prior with zeta and control_epsilon alone."
                )
            return self.weights * self._custom.sample(rng)
        if self._epsilon:
            return self.weights * self.geometry.mass(self._smooth(self.geometry.white_noise(rng)))
        return super().sample(rng)
