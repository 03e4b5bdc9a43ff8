"""An objective of ours as a pyadjoint ``ReducedFunctional``, on a tape of its own."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from firedrake import Function
from pyadjoint import AdjFloat, Block, Control, ReducedFunctional, Tape, set_working_tape

from ..fields.vectors import Action, Mask, Vector, read
from .controls import UserControls


class SmoothFunction(Protocol):
    def value(self, z: Vector) -> float: ...

    def __call__(self, z: Vector) -> tuple[float, Vector, Action]:
        """The value, the gradient and the Hessian's action."""


class _ObjectiveBlock(Block):
    """Only the unknowns ``optimised`` have derivatives. pyadjoint sets the signatures."""

    def __init__(self, objective: SmoothFunction, controls: UserControls, optimised: Mask) -> None:
        super().__init__()
        self._objective = objective
        self._controls = controls
        self._layout = controls.given
        self._optimised = optimised

    def _vector(self, functions: Sequence[Function]) -> Vector:
        return self._controls.to_tape(np.concatenate(list(map(read, functions))))

    def _direction(self) -> Vector:
        direction = np.zeros(self._layout.size)
        for variable, span in zip(self.get_dependencies(), self._layout.entries):
            if variable.tlm_value is not None:
                direction[span] = read(variable.tlm_value)
        return self._controls.to_tape(direction) * self._optimised

    def _duals(self, vector: Vector) -> list[Function]:
        given = self._controls.from_tape(vector * self._optimised, dual=True)
        return self._layout.function_list(given, dual=True)

    def recompute_component(self, inputs: Sequence[Function], *_: object) -> AdjFloat:
        return AdjFloat(self._objective.value(self._vector(inputs)))

    def evaluate_tlm_component(self, inputs: Sequence[Function], *_: object) -> float:
        return self._layout.dot(self._objective(self._vector(inputs))[1], self._direction())

    def prepare_evaluate_adj(
        self, inputs: Sequence[Function], adjoints: Sequence[float], _: object
    ) -> list[Function]:
        return self._duals(float(adjoints[0]) * self._objective(self._vector(inputs))[1])

    def evaluate_adj_component(self, *arguments: Any) -> Function:
        *_, index, prepared = arguments
        return prepared[index]

    def prepare_evaluate_hessian(
        self,
        inputs: Sequence[Function],
        seeds: Sequence[float],
        adjoints: Sequence[float],
        _: object,
    ) -> list[Function]:
        _, gradient, hessian = self._objective(self._vector(inputs))
        return self._duals(
            float(seeds[0]) * gradient + float(adjoints[0]) * hessian(self._direction())
        )

    def evaluate_hessian_component(self, *arguments: Any) -> Function:
        *_, index, _, prepared = arguments
        return prepared[index]


def as_reduced_functional(
    objective: SmoothFunction,
    variables: UserControls,
    start: Vector,
    optimised: Mask,
    riesz_maps: Sequence[object],
) -> ReducedFunctional:
    """In the user's ``variables``. ``objective``, ``start`` and ``optimised`` are in the tape's."""
    layout = variables.given
    functions = layout.function_list(variables.from_tape(start))
    if variables.transformed is not None:
        riesz_maps = [control.riesz_map for control in variables.transformed.controls]
    controls = [Control(f, riesz_map=riesz) for f, riesz in zip(functions, riesz_maps)]
    value = AdjFloat(objective.value(start))
    with set_working_tape(Tape()) as tape:
        block = _ObjectiveBlock(objective, variables, optimised)
        for function in functions:
            block.add_dependency(function)
        tape.add_block(block)
        block.add_output(value.create_block_variable())
    return ReducedFunctional(value, controls if layout.listed else controls[0], tape=tape)
