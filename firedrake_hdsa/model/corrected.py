"""The corrected objective J(S̃(z) + δ(z), z)."""

import numpy as np

from ..errors import HDSAError
from ..fields.vectors import Action, Vector, anywhere
from .correction import Correction
from .objective import Derivatives, Point


class Trail:
    """Keeps the replay at the last control that was asked for, until `close`."""

    def __init__(self, base: Point) -> None:
        self.model = base.model
        self._base = base
        self._point: Point | None = None

    def at(self, z: Vector) -> Point:
        if self._point is None or anywhere(self.model.comm, z != self._point.z):
            point = self._base.moved(z)  # first, so that it can take over what has not changed
            self.close()
            self._point = point
        return self._point

    def close(self) -> None:
        if self._point is not None:
            self._point.close()
        self._point = None


class CorrectedObjective:
    """With a ``target`` it is that limit. Several may share one `Trail` as their ``base``."""

    def __init__(self, base: Point | Trail, correction: Correction, target: int = 0) -> None:
        if correction.base and correction.base.model is not base.model:
            base = correction.base
        self._model = base.model
        self._trail = base if isinstance(base, Trail) else Trail(base)
        self._correction = correction.for_target(target)
        self._target = target
        self._derivatives: Derivatives | None = None

    def derivatives(self, z: Vector) -> Derivatives:
        """With δ held at its value, but for its gain."""
        point = self._trail.at(z)
        if self._derivatives is None or self._derivatives.point is not point:
            self._derivatives = None  # frees the last one's vectors first
            shift = self._correction.at(z, point.state)
            self._derivatives = Derivatives(point, shift, self._correction.gain, self._target)
        return self._derivatives

    def value(self, z: Vector) -> float:
        point = self._trail.at(z)
        correction = self._correction
        number = point.numbers(correction.at(z, point.state))[self._target]
        return number + correction.bias_at(z)

    def value_or_infinity(self, z: Vector) -> float:
        """Infinite where the cheap model cannot be solved."""
        try:
            value = self.value(z)
        except HDSAError:
            return np.inf
        return value if np.isfinite(value) else np.inf

    def __call__(self, z: Vector) -> tuple[float, Vector, Action]:
        """The value, the gradient J_z + (S̃′ + δ′)ᵀ J_u, and the Hessian's action."""
        derivatives = self.derivatives(z)
        correction = self._correction
        bias = correction.bias
        summed = self._model.summed

        def hessian(direction: Vector) -> Vector:
            change = derivatives.second(direction, correction.affine.slope(direction))
            image = change.gradient + summed(correction.affine.transpose(change.state_gradient))
            return image + bias.hessian(direction) if bias else image

        gradient = derivatives.gradient + summed(
            correction.affine.transpose(derivatives.state_gradient)
        )
        if bias:
            gradient = gradient + bias.gradient(z)
        return derivatives.value + correction.bias_at(z), gradient, hessian

    def close(self) -> None:
        self._trail.close()
        self._derivatives = None
