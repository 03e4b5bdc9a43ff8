"""One Krylov space for many solves with H + μ Ω, whatever their right-hand sides and dampings."""

import numpy as np

from ..fields.layout import Layout
from ..fields.vectors import Action, Vector, symmetric_eigenpairs

MAX_DIRECTIONS = 100  # that are remembered, each at the cost of two controls
# Of the largest eigenvalue of the projected operator: less is round-off.
EIGENVALUE_ROUND_OFF = 1e-10


class Memory:
    """The directions p of earlier solves, and their products H p. ``metric`` is Ω."""

    def __init__(self, layout: Layout, metric: Action) -> None:
        self._layout = layout
        self._metric = metric
        self._directions: list[Vector] = []
        self._images: list[Vector] = []

    def recording(self, action: Action, damping: float) -> Action:
        """``action``, which is that of H + ``damping`` Ω."""

        def apply(direction: Vector) -> Vector:
            image = action(direction)
            square = self._layout.dot(direction, image)
            if len(self._directions) < MAX_DIRECTIONS and square > 0:
                undamped = image - damping * self._metric(direction)
                self._directions.append(direction / np.sqrt(square))
                self._images.append(undamped / np.sqrt(square))
            return image

        return apply

    def improved(self, preconditioner: Action, damping: float) -> Action:
        """The block BFGS update of P, which inverts A = H + μ Ω exactly on the remembered space.

        With a basis V of that space such that Vᵀ A V = I, it is V Vᵀ + (I − V Vᵀ A) P (I − A V Vᵀ).
        """
        if not self._directions:
            return preconditioner
        gram = self._layout.gram
        directions = np.array(self._directions)
        images = np.array(self._images) + damping * np.array(list(map(self._metric, directions)))
        values, vectors = symmetric_eigenpairs(self._layout.comm, gram(directions, images))
        kept = values > EIGENVALUE_ROUND_OFF * values[-1]
        change = (vectors[:, kept] / np.sqrt(values[kept])).T
        basis = change @ directions
        images = change @ images

        def apply(residual: Vector) -> Vector:
            shares = gram(basis, residual)
            rest = preconditioner(residual - shares @ images)
            return rest + (shares - gram(images, rest)) @ basis

        return apply
