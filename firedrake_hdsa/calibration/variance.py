"""Two ways to even out the prior's variance, which the paper's L⁻¹ raises near the boundary."""

from functools import cached_property

import numpy as np

from ..errors import HDSAError
from ..fields.matrices import FieldMatrices
from ..fields.vectors import Vector
from ..method.covariance import FieldCovariance

ROBIN_DIVISOR = 1.42  # hIPPYlib's, which evens out the variance near a straight boundary


class EvenedCovariance(FieldCovariance):
    """``robin`` adds a boundary term to D. ``rescale`` makes the pointwise variance 1 / γ²."""

    def __init__(
        self, matrices: FieldMatrices, gamma: float, epsilon: float, robin: bool, rescale: bool
    ) -> None:
        super().__init__(matrices, gamma, epsilon)
        self.robin = np.sqrt(epsilon) / ROBIN_DIVISOR if robin else 0.0
        self.is_scaled = rescale
        if rescale and not matrices.space.finat_element.has_pointwise_dual_basis:
            raise HDSAError(
                f"rescale needs unknowns that are point values, and {matrices.space.ufl_element()} "
                "has others. Leave rescale off."
            )

    @cached_property
    def scale(self) -> Vector:
        matrices = self.matrices
        if not self.is_scaled:
            return super().scale
        if matrices.discrete:  # D is M, and diagonal
            return np.sqrt(matrices.mass.diagonal())
        # For noise ξ and any diagonal R, the mean of (D⁻¹ M R⁻¹ ξ) (D⁻¹ R ξ) is diag(D⁻¹ M D⁻¹).
        # With R² = diag(M) the two factors are nearly equal, so the estimate varies least.
        roots = np.sqrt(matrices.mass.diagonal())
        smooth = matrices.inverse(self.epsilon, self.robin)
        count = 1000 if matrices.space.dim() <= 20_000 else 100
        products = sum(
            smooth(matrices.mass.apply(noise / roots)) * smooth(noise * roots)
            for noise in map(matrices.nodal_noise, range(count))
        )
        return (products / count) ** -0.5
