"""All that is added to the cheap problem: a discrepancy of its state, and a bias of J."""

from dataclasses import dataclass, replace

import numpy as np

from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector
from ..method.discrepancy import Discrepancy
from .objective import Point


@dataclass(frozen=True)
class Bias:
    """The simulator's own objective or limit less the tape's, as a function of the control.

    With x = z − centre it is level + tilt · x + Σ_i weights_i (covectors_i · x)².
    """

    controls: Layout
    centre: Vector
    level: float
    tilt: Vector
    covectors: Rows
    weights: np.ndarray

    def value(self, z: Vector) -> float:
        mean_slope = (self.tilt + self.gradient(z)) / 2
        return self.level + self.controls.dot(mean_slope, z - self.centre)

    def gradient(self, z: Vector) -> Vector:
        return self.tilt + self.hessian(z - self.centre)

    def hessian(self, direction: Vector) -> Vector:
        return 2 * (self.weights * self.controls.gram(self.covectors, direction)) @ self.covectors


@dataclass(frozen=True)
class Correction:
    """The state gets δ(z) = gain ∘ (S̃(z) − level) + affine(z). The paper has the last part alone.

    ``biases`` are added to the objective, and then to each limit. None is no bias. With a ``base``,
    S̃ is the model of that replay: the cheap one, with missing terms added.
    """

    affine: Discrepancy
    gain: Vector | None = None
    level: Vector | float = 0.0
    biases: tuple[Bias | None, ...] = (None,)
    base: Point | None = None

    @property
    def bias(self) -> Bias | None:
        """The objective's."""
        return self.biases[0]

    def for_target(self, target: int) -> "Correction":
        """With that limit's bias in place of the objective's."""
        return replace(self, biases=self.biases[target : target + 1] or (None,))

    def at(self, z: Vector, state: Vector) -> Vector:
        """δ(z), where S̃(z) = ``state``."""
        if self.gain is None:
            return self.affine(z)
        return self.affine(z) + self.gain * (state - self.level)

    def bias_at(self, z: Vector) -> float:
        return 0.0 if self.bias is None else self.bias.value(z)

    def about(self, centre: Vector) -> "Correction":
        """The same function about another centre, where a search for its minimum starts."""
        return replace(self, affine=self.affine.about(centre))
