"""The discrepancy δ(z, θ) between the two models' states, which is affine in z: equation (6)."""

from dataclasses import dataclass, replace

import numpy as np

from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector


@dataclass(frozen=True)
class Discrepancy:
    """δ(z) = offset + Σ_i (covectors_i · (z − centre)) fields_i

    The paper's θ has an entry for each pair of a state's and a control's unknown. N runs give a
    slope of rank N, so θ is never formed: ``covectors`` and ``fields`` are the slope's factors.
    """

    controls: Layout
    states: Layout
    centre: Vector
    offset: Vector
    covectors: Rows
    fields: Rows

    @classmethod
    def zero(cls, controls: Layout, states: Layout, centre: Vector) -> "Discrepancy":
        no_covectors = np.empty((0, controls.size))
        no_fields = np.empty((0, states.size))
        return cls(controls, states, centre, np.zeros(states.size), no_covectors, no_fields)

    def __call__(self, z: Vector) -> Vector:
        """δ(z)"""
        return self.offset + self.slope(z - self.centre)

    def slope(self, direction: Vector) -> Vector:
        """δ′ direction"""
        return self.controls.gram(self.covectors, direction) @ self.fields

    def transpose(self, weight: Vector) -> Vector:
        """δ′ᵀ weight"""
        return self.states.gram(self.fields, weight) @ self.covectors

    def about(self, centre: Vector) -> "Discrepancy":
        """The same function, written about another centre."""
        return replace(self, centre=centre, offset=self(centre))

    def __add__(self, other: "Discrepancy") -> "Discrepancy":
        return replace(
            self,
            offset=self.offset + other(self.centre),
            covectors=np.vstack([self.covectors, other.covectors]),
            fields=np.vstack([self.fields, other.fields]),
        )
