"""All that one run of the simulator gives: its state, and perhaps its own numbers."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import SupportsFloat, cast

import numpy as np
from firedrake import Cofunction, Function

from ..errors import HDSAError
from ..fields.data import StateData
from ..fields.layout import Layout, Meshes
from ..fields.matrices import Geometry
from ..fields.vectors import Vector, read
from .states import StateShape, StateVectors, as_state, read_state
from .transfer import as_function


@dataclass(frozen=True)
class RunResult:
    """A run's state, with what else the simulator knows. It stands wherever a run's state does.

    Parameters
    ----------
    state
        The simulator's state, in any form that ``runs`` takes.
    objective
        The simulator's own value of the whole objective, regularisation included, times
        ``Jhat.scale``. It checks the reading of the state, and the loop ranks runs by it. Each
        member of an ensemble gives its own term.
    gradient
        The derivative of that by the control: a Cofunction, or its L² representer in any form that
        `as_function` reads. A list where there are several controls. A shape needs a Cofunction.
    limits
        The simulator's own value of each `TapedConstraint`, in their order and times ``G.scale``.
        None stands for one that it did not measure. Other constraints are left out, or have None.

    Examples
    --------
    >>> run = RunResult("case/result.vtu", objective=0.265)
    >>> z_new = update_control(Jhat, z_low, u, [(z_low, run)])
    """

    state: StateData
    _: KW_ONLY
    objective: SupportsFloat | None = None
    gradient: StateData = None
    limits: Sequence[SupportsFloat | None] | None = None


@dataclass(frozen=True)
class RunData:
    """A `RunResult` as vectors. The gradient is its L² representer."""

    fields: StateVectors
    objective: float | None = None
    gradient: Vector | None = None
    limits: list[float | None] | None = None

    def as_given(self, shape: StateShape) -> StateData:
        """As a user would pass it."""
        state = as_state(shape.layout, self.fields)
        if self.objective is None and self.gradient is None and self.limits is None:
            return state
        controls = shape.controls
        gradient = None
        if self.gradient is not None and controls.at_rest:
            gradient = controls.functions(Geometry(controls).mass(self.gradient), dual=True)
        elif self.gradient is not None:
            gradient = controls.functions(self.gradient)
        return RunResult(state, objective=self.objective, gradient=gradient, limits=self.limits)


def read_result(
    shape: StateShape, given: StateData, name: str, weight: Vector | None = None
) -> RunData:
    """Checked. Without an objective, ``weight`` shows where a loss of detail would matter."""
    result = given if isinstance(given, RunResult) else RunResult(given)
    objective = (
        None
        if result.objective is None
        else _number(shape, result.objective, f"{name} has the objective")
    )
    fields = read_state(shape, result.state, name, weight if objective is None else None)
    try:
        gradient = None if result.gradient is None else _representer(shape, result.gradient)
    except HDSAError as error:
        raise HDSAError(f"{name} has a gradient that cannot be read: {error}") from None
    return RunData(fields, objective, gradient, _limits(shape, result.limits, name))


def _limits(
    shape: StateShape, given: Sequence[SupportsFloat | None] | None, name: str
) -> list[float | None] | None:
    if given is None:
        return None
    if not isinstance(given, (list, tuple, np.ndarray)):
        raise HDSAError(f"{name} has limits={given!r}. Give a list, in the constraints' order.")
    return [None if v is None else _number(shape, v, f"{name} has the limit") for v in given]


def _number(shape: StateShape, value: SupportsFloat, subject: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    numbers = shape.layout.comm.allgather(number)
    if not np.allclose(numbers, numbers[0], atol=0) or math.isinf(numbers[0]):
        raise HDSAError(f"{subject} {value!r}. Give one finite number, the same on all ranks.")
    return numbers[0]


def _representer(shape: StateShape, gradient: StateData) -> Vector:
    controls = shape.controls
    is_list = len(controls.spaces) > 1 or (isinstance(gradient, list) and len(gradient) == 1)
    items = controls.items(gradient, "It") if is_list else [gradient]
    if controls.at_rest:  # an L² representer would depend on which shape it was taken on
        dual = controls.vector(items, "For a shape, the gradient", Cofunction)
        return Geometry(controls).mass_inverse(dual)
    parts = []
    for space, item in zip(controls.spaces, items):
        if isinstance(item, Cofunction):
            item = l2_representer(item)
        parts.append(read(cast(Function, as_function(space, item))))
    return np.concatenate(parts)


def l2_representer(cofunction: Cofunction, at_rest: Meshes | None = None) -> Function:
    layout = Layout(cofunction.function_space().dual(), at_rest)
    return layout.function_list(Geometry(layout).mass_inverse(read(cofunction)))[0]
