"""All that one run of the simulator gives: its state, and perhaps its own numbers."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import SupportsFloat, cast

import numpy as np
from firedrake import Cofunction, Function
from numpy.typing import ArrayLike

from ..errors import HDSAError
from ..fields.data import PointValues, StateData
from ..fields.layout import Fields, Layout, Meshes
from ..fields.matrices import Geometry
from ..fields.vectors import Vector, read
from .notes import collecting
from .partial import Sample, as_timed_state, read_at_times
from .states import StateShape, StateVectors, as_state, read_state
from .times import rising_times
from .transfer import as_function


@dataclass(frozen=True)
class RunResult:
    """A run's state, with what else the simulator knows. It stands wherever a run's state does.

    Parameters
    ----------
    state
        The simulator's state, in any form that ``runs`` takes. It is None if the simulator gives
        only its ``objective``.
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
    partial
        Whether ``state`` may leave out any part of the domain, as probes and surfaces do. It may
        then have None for any field or time step, and NaN for any value.
    times
        The time of each state in a list, where those are not the times that the objective reads.
        They also pick the states from a file. The cheap model's own times are then needed too.
    failure
        Why the run gave nothing. `RunResult.failed` sets it.

    Examples
    --------
    >>> run = RunResult("case/result.vtu", objective=0.265)
    >>> run = RunResult((probes, temperatures), partial=True)
    >>> z_new = update_control(Jhat, z_low, u, [(z_low, run)])
    """

    state: StateData
    _: KW_ONLY
    objective: SupportsFloat | None = None
    gradient: StateData = None
    limits: Sequence[SupportsFloat | None] | None = None
    partial: bool = False
    times: ArrayLike | None = None
    failure: str | None = None

    @classmethod
    def failed(cls, reason: object = None) -> "RunResult":
        """Say that the simulator gave nothing at this control.

        The run counts against the budget and is kept. Later controls keep away from it.

        Parameters
        ----------
        reason
            What went wrong, such as a text or an exception, for the table of runs.

        Returns
        -------
        RunResult
            One with no state.
        """
        return cls(None, failure=str("" if reason is None else reason) or "no reason given")


class NumberedRun(tuple):
    """A pair (control, result) that knows its ``number`` in a folder, and its ``notes``."""

    number: int | None = None
    notes: Sequence[str] = ()


def numbered(
    control: Fields, result: StateData, number: int | None, notes: Sequence[str]
) -> tuple[Fields, StateData]:
    if number is None and not notes:
        return control, result
    pair = NumberedRun((control, result))
    pair.number = number
    pair.notes = notes
    return pair


@dataclass(frozen=True)
class RunData:
    """A `RunResult` as vectors. The gradient is its L² representer.

    ``fields`` are those that it has whole, at the objective's own times. ``samples`` are the rest.
    """

    fields: StateVectors
    objective: float | None = None
    gradient: Vector | None = None
    limits: list[float | None] | None = None
    samples: Sequence[Sample] = ()
    is_partial: bool = False  # whether it may lack what the objective reads
    times: list[float] | None = None
    failure: str | None = None
    notes: Sequence[str] = ()  # a line for each file that was read

    @property
    def has_state(self) -> bool:
        return bool(self.samples) or any(part is not None for part in self.fields)

    def as_given(self, shape: StateShape) -> StateData:
        """As a user would pass it."""
        if self.failure:
            return RunResult.failed(self.failure)
        state = None
        if self.times:
            state = as_timed_state(shape, self.samples, self.times)
        elif self.has_state or not self.is_partial:
            known = {sample.field: sample.values for sample in self.samples}
            state = as_state(shape.layout, [known.get(i, p) for i, p in enumerate(self.fields)])
        numbers = self.objective, self.gradient, self.limits
        if all(item is None for item in numbers) and not (self.is_partial or self.times):
            return state
        controls = shape.controls
        gradient = None
        if self.gradient is not None and controls.at_rest:
            gradient = controls.functions(Geometry(controls).mass(self.gradient), dual=True)
        elif self.gradient is not None:
            gradient = controls.functions(self.gradient)
        return RunResult(
            state,
            objective=self.objective,
            gradient=gradient,
            limits=self.limits,
            partial=self.is_partial,
            times=self.times,
        )


def read_result(
    shape: StateShape, given: StateData, name: str, weight: Vector | None = None
) -> RunData:
    """Checked. Without an objective, ``weight`` shows where a loss of detail would matter."""
    result = given if isinstance(given, RunResult) else RunResult(given)
    nothing: StateVectors = [None] * len(shape.layout.fields)
    failure = next(filter(None, shape.layout.comm.allgather(result.failure)), None)
    if failure:
        return RunData(nothing, failure=str(failure))
    objective = None
    if result.objective is not None:
        objective = _number(shape, result.objective, f"{name} has the objective")
    data = RunData(nothing, objective, is_partial=bool(result.partial) or result.state is None)
    if result.state is not None:
        with collecting() as notes:
            data = _with_state(shape, data, result, name, weight if objective is None else None)
        data = replace(data, notes=notes)
    if not data.has_state and objective is None:
        raise HDSAError(
            f"{name} has neither a state, which the objective reads, nor an objective of its own. "
            "If the run has failed, give RunResult.failed(reason), or call RunFolder.fail."
        )
    try:
        gradient = None if result.gradient is None else _representer(shape, result.gradient)
    except HDSAError as error:
        raise HDSAError(f"{name} has a gradient that cannot be read: {error}") from None
    return replace(data, gradient=gradient, limits=_limits(shape, result.limits, name))


def _with_state(
    shape: StateShape, data: RunData, result: RunResult, name: str, weight: Vector | None
) -> RunData:
    if result.times is not None:
        times = rising_times(result.times, "A run's times").tolist()
        samples = read_at_times(shape, result.state, name, times, is_partial=data.is_partial)
        return replace(data, samples=samples, times=times)
    parts = read_state(shape, result.state, name, weight, is_partial=data.is_partial)
    return replace(
        data,
        fields=[part if isinstance(part, np.ndarray) else None for part in parts],
        samples=[Sample(i, None, p) for i, p in enumerate(parts) if isinstance(p, PointValues)],
    )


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
