"""A Hessian from the gradients on an optimiser's way, for an engine that has none of its own."""

import numpy as np

from ..fields.vectors import Rows, Vector
from .scaling import Scaling

# The cosine between a step and its residual: below this, an update would be noise.
MIN_UPDATE_COSINE = 1e-4
# Of the control: over a shorter step, a gradient changes by its solver's error.
MIN_SECANT_STEP = 1e-8


class Secant:
    """The Lagrangian's, by symmetric rank-one updates: B = θ Ω + Σ_i r_i r_iᵀ / (r_i · s_i).

    r_i is the part of the gradient's change over the step s_i that B missed. So on a quadratic, B
    is exact along all steps so far. θ is the convexity that the first step shows.
    """

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._scale = 1.0
        self._residuals = np.empty((0, scaling.layout.size))
        self._factors = np.empty(0)
        self._last: tuple[Vector, Vector, Rows] | None = None

    def __call__(self, direction: Vector) -> Vector:
        along = self._factors * self._scaling.layout.gram(self._residuals, direction)
        return self._scale * self._scaling.metric(direction) + along @ self._residuals

    def learn(self, z: Vector, gradient: Vector, rows: Rows, multipliers: np.ndarray) -> None:
        """``gradient`` is the objective's at ``z``, and ``rows`` is the constraints' Jacobian."""
        scaling = self._scaling
        last_z, last_gradient, last_rows = self._last or (z, gradient, rows)
        self._last = z, gradient, rows
        step = z - last_z
        change = (gradient - last_gradient - multipliers @ (rows - last_rows)) * scaling.optimised
        convexity = scaling.layout.dot(step, change)
        if convexity <= 0 or scaling.norm(step) <= MIN_SECANT_STEP * scaling.norm(z):
            return
        if not len(self._factors):
            self._scale = max(self._scale, scaling.dual_length(change) ** 2 / convexity)
        residual = change - self(step)
        product = scaling.layout.dot(residual, step)
        if abs(product) > MIN_UPDATE_COSINE * scaling.dual_length(residual) * scaling.length(step):
            self._residuals = np.vstack([self._residuals, residual])
            self._factors = np.append(self._factors, 1 / product)
