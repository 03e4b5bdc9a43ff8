"""A discrepancy that is affine in the control, with a slope of low rank."""

from dataclasses import dataclass

from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector


@dataclass(frozen=True)
class AffineMap:
    """δ(z) = offset + Σ_i (covectors_i · (z − centre)) fields_i"""

    controls: Layout
    states: Layout
    centre: Vector
    offset: Vector
    covectors: Rows
    fields: Rows

    def at(self, z: Vector) -> Vector:
        return self.offset + self.slope(z - self.centre)

    def slope(self, direction: Vector) -> Vector:
        """δ′ direction"""
        return self.controls.gram(self.covectors, direction) @ self.fields

    def transpose(self, weight: Vector) -> Vector:
        """δ′ᵀ weight"""
        return self.states.gram(self.fields, weight) @ self.covectors
