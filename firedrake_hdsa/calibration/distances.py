"""How far apart the runs are in the prior's metric, and the error of an affine δ between them."""

import numpy as np

from ..errors import HDSAError
from ..fields.layout import Layout
from ..fields.vectors import Action, Rows, Vector
from ..method.design import Design


class Distances:
    """The runs' ``controls`` z_l, in the metric Q about ``centre``.

    An affine δ is fitted at the run ``pivot``, or else at the centre. Its error grows from there.

    Attributes
    ----------
    images, products
        Q (z_l − centre), and X_kl = (z_k − centre)ᵀ Q (z_l − centre).
    origin, local
        The control where the fit is made, and X for the offsets from that.
    """

    def __init__(
        self, layout: Layout, metric: Action, centre: Vector, controls: Rows, pivot: int | None
    ) -> None:
        self.controls = controls
        self._layout = layout
        self._centre = centre
        self.origin = centre if pivot is None else controls[pivot]
        offsets = controls - self.origin
        local_images = np.array([metric(offset) for offset in offsets])
        self.images = local_images if pivot is None else local_images + metric(self.origin - centre)
        self.products = _symmetric(layout.gram(controls - centre, self.images))
        self.local = _symmetric(layout.gram(offsets, local_images))

    @property
    def is_positive(self) -> bool:
        matrices = self.products, self.local
        return all(np.linalg.eigvalsh(X)[0] >= -1e-6 * np.abs(X).max() for X in matrices)

    def design(self, curvature: float, run_error: float) -> Design:
        """G, with a quadratic part of δ and each run's own error, as variances relative to L⁻¹."""
        if not self.is_positive:
            raise HDSAError("The control metric is negative between the runs. Use a positive one.")
        error = curvature * self.local**2 + run_error * np.eye(len(self.local))
        return Design(self._layout, self._centre, self.controls, self.images, error)


def whitening(design: Design) -> np.ndarray:
    """A matrix B with Bᵀ B = G⁻¹. Its rows combine the runs into independent draws."""
    return (design.vectors / np.sqrt(design.values)).T


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
