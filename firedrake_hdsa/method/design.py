"""G, the small matrix that correlates the runs: A M_θ⁻¹ Aᵀ = G ⊗ L⁻¹, after equation (15)."""

import numpy as np

from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector, symmetric_eigenpairs


class Design:
    """G_kl = 1 + (z_k − centre)ᵀ Q (z_l − centre) + error_kl, for the runs' ``controls`` z_l.

    ``images`` are Q (z_l − centre). The paper takes δ to be affine, so its ``error`` is zero.

    Attributes
    ----------
    values, vectors
        G's eigenvalues λ_i, and its eigenvectors g_i as columns. The paper assumes independent
        runs. Here the pairs that dependent runs make zero are left out.
    """

    def __init__(
        self, layout: Layout, centre: Vector, controls: Rows, images: Rows, error: np.ndarray
    ) -> None:
        self.controls = controls
        self.images = images
        self.error = error
        matrix = 1 + layout.gram(controls - centre, images) + error
        values, vectors = symmetric_eigenpairs(layout.comm, matrix)
        independent = values > 1e-14 * values[-1]
        self.values = values[independent]
        self.vectors = vectors[:, independent]
