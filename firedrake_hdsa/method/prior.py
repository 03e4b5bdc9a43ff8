"""The Gaussian prior on the discrepancy: θ has mean zero and the precision M_θ of equation (9)."""

from dataclasses import dataclass

from ..fields.layout import Layout
from ..fields.matrices import Geometry
from ..fields.vectors import Vector
from .covariance import StateCovariance
from .metric import ControlMetric


@dataclass(frozen=True)
class Prior:
    """Cov(δ(z), δ(z′)) = [1 + (z − centre)ᵀ Q (z′ − centre)] L⁻¹

    That is M_θ⁻¹, seen through δ. The paper's centre is the cheap optimum z̃.
    """

    controls: Layout
    states: Layout
    geometry: Geometry  # the state's mass matrices
    centre: Vector
    covariance: StateCovariance  # L⁻¹
    metric: ControlMetric  # Q
