"""For a control of a few numbers, a symmetric operator is formed once, as a small matrix."""

from functools import cached_property

import numpy as np

from ..fields.vectors import Action, Vector, anywhere, is_real
from ..model.objective import Model

FEW_NUMBERS = 16  # one solve and its set-up take more products than a matrix of so many columns


class DenseOperator:
    """``action``, by one product for each number, which is made when it is first needed."""

    def __init__(self, model: Model, action: Action) -> None:
        self._model = model
        self._action = action

    @cached_property
    def _matrix(self) -> np.ndarray:
        layout = self._model.controls
        units = np.eye(layout.comm.allreduce(layout.size))
        with self._model.engine.solving_to(0.0):  # whatever accuracy the first product asks for
            columns = np.array([layout.gathered(self._action(layout.scattered(e))) for e in units])
        return (columns + columns.T) / 2

    def __call__(self, direction: Vector) -> Vector:
        layout = self._model.controls
        if not anywhere(layout.comm, direction):
            return np.zeros_like(direction)
        return layout.scattered(self._matrix @ layout.gathered(direction))


def dense_if_few(model: Model, action: Action, most: int = FEW_NUMBERS) -> Action:
    """``action``, as a matrix if the control is of at ``most`` so many numbers."""
    layout = model.controls
    is_numbers = all(is_real(field.space) for field in layout.fields)
    is_few = is_numbers and layout.comm.allreduce(layout.size) <= most
    return DenseOperator(model, action) if is_few else action
