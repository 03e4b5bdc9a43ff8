"""Leading eigenvectors of a symmetric pencil, from actions alone."""

import numpy as np

from .layout import Layout
from .vectors import Action, Rows, Vector, symmetric_eigenpairs


class Basis:
    """Vectors that are orthonormal in W, where only W⁻¹ can be applied."""

    def __init__(self, layout: Layout, inverse: Action) -> None:
        self._layout, self._inverse = layout, inverse
        self.vectors, self.duals = np.empty((0, layout.size)), np.empty((0, layout.size))

    def extend(self, dual: Vector) -> bool:
        """Add the direction W⁻¹ dual, unless the basis already spans it."""
        removed = 0.0
        for _ in range(2):
            along = self._layout.gram(self.vectors, dual)
            dual, removed = dual - along @ self.duals, removed + along @ along
        vector = self._inverse(dual)
        square = self._layout.dot(vector, dual)
        if square <= 1e-20 * removed:
            return False
        self.vectors = np.vstack([self.vectors, vector / np.sqrt(square)])
        self.duals = np.vstack([self.duals, dual / np.sqrt(square)])
        return True


def leading_eigenpairs(
    layout: Layout, operator: Action, inverse: Action, count: int, *, limit: int = 200
) -> tuple[np.ndarray, Rows] | None:
    """The ``count`` largest ρ of A v = ρ W v, and their v as rows. None if they do not converge.

    A block Krylov method, because symmetric domains have multiple eigenvalues.
    """
    basis, images = Basis(layout, inverse), np.empty((0, layout.size))
    pending = [operator(inverse(layout.noise(10 + seed))) for seed in range(count + 2)]
    for _ in range(limit):
        added = [operator(basis.vectors[-1]) for dual in pending if basis.extend(dual)]
        images = np.vstack([images, *added])
        projected = layout.gram(basis.vectors, images)
        values, weights = symmetric_eigenpairs(layout.comm, projected)
        values, weights = values[::-1][:count], weights.T[::-1][:count]
        residuals = weights @ images - values[:, None] * (weights @ basis.duals)
        pending = [
            residual
            for residual, value in zip(residuals, values)
            if layout.dot(residual, inverse(residual)) > (1e-8 * value) ** 2
        ]
        if not pending or not added:
            return values, weights @ basis.vectors
    return None


def leading_direction(
    layout: Layout,
    operator: Action,
    weight: Action,
    preconditioner: Action,
    start: Vector,
    *,
    limit: int = 30,
) -> tuple[float, Vector]:
    """The largest ρ of A v = ρ W v, roughly, and its v with vᵀ W v = 1, by Davidson's method.

    Directions in which W is not positive are left out. ρ is 0 if none remains.
    """
    vectors = duals = images = np.empty((0, layout.size))
    value, best, residual = 0.0, np.zeros(layout.size), start
    for _ in range(limit):
        vector, removed = preconditioner(residual), 0.0
        for _ in range(2):
            along = layout.gram(duals, vector)
            vector, removed = vector - along @ vectors, removed + along @ along
        dual = weight(vector)
        if not (square := layout.dot(vector, dual)) > 1e-16 * removed:
            break
        vector, dual = vector / np.sqrt(square), dual / np.sqrt(square)
        vectors, duals = np.vstack([vectors, vector]), np.vstack([duals, dual])
        images = np.vstack([images, operator(vector)])
        projected = layout.gram(vectors, images)
        values, weights = symmetric_eigenpairs(layout.comm, projected)
        value, best, image = values[-1], weights[:, -1] @ vectors, weights[:, -1] @ images
        residual = image - value * weights[:, -1] @ duals
        if layout.dot(residual, preconditioner(residual)) <= 1e-6 * layout.dot(
            image, preconditioner(image)
        ):
            break
    return float(value), best
