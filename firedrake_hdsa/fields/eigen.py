"""Leading eigenvectors of a symmetric pencil A v = ρ W v, from actions alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .layout import Layout
from .vectors import Action, Rows, Vector, symmetric_eigenpairs

# Of a direction's squared length: if no more is new, the basis already has it.
MIN_NEW_SHARE = 1e-16


class Eigenpairs(NamedTuple):
    values: np.ndarray  # in falling order
    vectors: Rows  # with vᵀ W v = 1
    has_converged: bool


def leading_eigenpairs(
    layout: Layout,
    operator: Action,
    weight: Action | None,
    preconditioner: Action,
    starts: Sequence[Vector],
    *,
    count: int = 1,
    tolerance: float = 1e-3,
    limit: int = 30,
) -> Eigenpairs:
    """The ``count`` largest ρ, by Davidson's method, from some residuals to start with.

    With no ``weight``, the preconditioner is W⁻¹. Directions in which W is not positive are left
    out. Symmetric domains have multiple eigenvalues, so each wanted one needs a start of its own.
    """
    vectors = duals = images = np.empty((0, layout.size))  # the basis V, W V and A V

    def extend(residual: Vector) -> bool:
        nonlocal vectors, duals, images
        vector = preconditioner(residual)
        dual = residual
        removed = 0.0
        for _ in range(2):  # twice, to stay orthogonal
            along = layout.gram(duals, vector)
            vector = vector - along @ vectors
            dual = dual - along @ duals
            removed += along @ along
        if weight is None:
            vector = preconditioner(dual)
        else:
            dual = weight(vector)
        square = layout.dot(vector, dual)
        if not square > MIN_NEW_SHARE * removed:
            return False
        vectors = np.vstack([vectors, vector / np.sqrt(square)])
        duals = np.vstack([duals, dual / np.sqrt(square)])
        images = np.vstack([images, operator(vectors[-1])])
        return True

    def squared_size(dual: Vector) -> float:
        return layout.dot(dual, preconditioner(dual))

    found = Eigenpairs(np.zeros(1), np.zeros((1, layout.size)), True)
    pending = starts
    for _ in range(limit):
        if not sum(map(extend, pending)):
            return found._replace(has_converged=True)
        values, weights = symmetric_eigenpairs(layout.comm, layout.gram(vectors, images))
        values = values[::-1][:count]
        weights = weights.T[::-1][:count]
        found = Eigenpairs(values, weights @ vectors, False)
        residuals = weights @ images - values[:, None] * (weights @ duals)
        pending = [
            residual
            for residual, image in zip(residuals, weights @ images)
            if squared_size(residual) > tolerance**2 * squared_size(image)
        ]
    return found._replace(has_converged=not pending)
