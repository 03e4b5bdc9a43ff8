"""Set what the simulator gave against the cheap model at the same control."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import HDSAError, warn
from ..fields.data import StateData
from ..fields.vectors import Vector, anywhere
from ..model.objective import Derivatives, Point
from ..support.ensemble import failing_together
from .result import RunData, read_result
from .run import Run
from .slips import check_state, check_view, looks_swapped
from .states import StateShape, require_read_fields
from .viewer import Viewer

# A run's own objective may differ from the tape's by the larger of these two.
MAX_UNEXPLAINED_BIAS = 0.25  # of the change that the discrepancy makes to J
PRINTING_ERROR = 1e-3  # of the objective, as when it is printed to three digits


class RunReader:
    """Makes a `Run` of what the user gives. ``derivatives`` are those at the cheap optimum.

    ``is_taped`` says which constraints are limits, and ``violation`` how far some values of those
    pass them. ``times`` are those of the cheap model's readings. ``check`` turns warnings on.

    Attributes
    ----------
    shape
        What a run has to give.
    viewer
        Says what a run has seen of it.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        is_taped: Sequence[bool],
        violation: Callable[[Sequence[float]], float],
        times: ArrayLike | None,
        check: bool,
    ) -> None:
        self._is_taped = is_taped
        self._derivatives = derivatives
        self._point = derivatives.point
        self._model = model = derivatives.point.model
        self._states = model.states
        self._violation = violation
        self._check = check
        self._has_read = False
        self._has_warned_of_bias = False
        needed = self._needed_fields()
        self.shape = StateShape(model.controls, model.states, needed, model.cut.readings)
        self.viewer = Viewer(self.shape, model.shapes, model.is_computed, times)

    def _needed_fields(self) -> list[bool | None]:
        """Readings that the control does not reach may be left out, if they only add to J."""
        reads: list[bool | None] = list(self._derivatives.reads)
        entries = [flag for readings in self._model.cut.readings for flag in readings.is_fixed]
        is_fixed = [entries[field.entry] for field in self._states.fields]
        if not anywhere(self._model.members, any(is_fixed)):
            return reads
        shift = self._states.spread(is_fixed) * self._states.noise(4)
        if anywhere(self._model.comm, self._derivatives.second(None, shift).gradient != 0):
            return reads
        return [None if fixed and read else read for fixed, read in zip(is_fixed, reads)]

    def read(self, control: Vector, given: StateData, name: str) -> RunData:
        """The first run is also tested for detail that the cheap mesh loses."""
        weight = self._derivatives.state_gradient if self._check and not self._has_read else None
        with failing_together(self._model.members), self._model.shapes.placed(control):
            data = read_result(self.shape, given, name, weight)
        data = self.checked(control, data, name)
        self._has_read |= not data.failure
        return data

    def checked(self, control: Vector, data: RunData, name: str) -> RunData:
        """``data``, if it suits this problem. A run has failed if it has on any member."""
        failure = next(filter(None, self._model.members.allgather(data.failure)), None)
        if failure:
            return RunData([None] * len(data.fields), failure=failure)
        with failing_together(self._model.members):
            if not (data.is_partial or data.times):
                require_read_fields(self.shape, data.fields, name)
            self._own_limits(data)
            try:
                self.viewer.view(control, data)
            except HDSAError as error:
                raise HDSAError(f"{name}: {error}") from None
        return data

    def _own_limits(self, data: RunData) -> list[float | None]:
        """One for each limit. A study with no limits may well use runs that have some."""
        count = sum(self._is_taped)
        if data.limits is None or not count:
            return [None] * count
        if len(data.limits) == len(self._is_taped):
            return [value for value, is_taped in zip(data.limits, self._is_taped) if is_taped]
        if len(data.limits) != count:
            raise HDSAError(
                f"A run gives {len(data.limits)} limit(s), but {count} constraint(s) are a "
                "TapedConstraint. Give a value or None for each, in their order."
            )
        return data.limits

    def observe(
        self, control: Vector, data: RunData, near: Point | None = None, number: int | None = None
    ) -> Run:
        """y = S(z) − S̃(z) and the true objective, from the expensive model's state S(z)."""
        model = self._model
        with failing_together(model.members):
            view, fields, is_partial = self.viewer.view(control, data)
        with closing((near or self._point).moved(control)) as point:
            spans = (field.span for field in self._states.fields)
            parts = [point.state[span] if f is None else f for f, span in zip(fields, spans)]
            state = np.concatenate(parts)
            discrepancy = state - point.state
            with failing_together(model.members):
                own, *others = point.replay.numbers(discrepancy)
        own_limits = self._own_limits(data)
        on_tape = model.functional.combined(own)[0]
        kinds = tuple(item is None for item in (data.objective, data.gradient, *own_limits))
        if len(set(model.members.allgather(kinds))) > 1:
            raise HDSAError(
                "Only some members gave an objective, a gradient or a limit. Give all, or none."
            )
        limits = []
        biases = []
        for functional, other, value in zip(model.functionals[1:], others, own_limits):
            taped = functional.combined(other)[0]
            if value is not None:
                value = functional.combined(value / float(functional.local.scale))[0]
            limits.append(taped if value is None else value)
            biases.append(None if value is None else value - taped)
        scale = float(model.functional.local.scale)
        objective, weight = model.functional.combined(
            own if data.objective is None else data.objective / scale
        )
        run = Run(
            control,
            state,
            discrepancy,
            objective,
            replace(data, fields=fields),
            limits,
            biases,
            self._violation(limits),
            view=view,
            is_partial=anywhere(model.members, is_partial),
            number=number,
        )
        if data.objective is not None:
            run = replace(run, bias=objective - on_tape)
        if data.gradient is not None:
            dual = model.control_geometry.mass(data.gradient)
            run = replace(run, gradient=model.summed(weight / scale * dual))
        return run

    def check_run(self, run: Run, number: int, *, is_first: bool) -> None:
        """Warn of the slips that are usual in bringing data."""
        if not self._check:
            return
        name = f"The state of run {number}"
        if run.is_partial:
            with failing_together(self._model.members):
                check_view(self._states, run.view, run.model_state, name, is_first=is_first)
                self.viewer.check_times(run.view, run.model_state, name)
            return
        if run.bias is not None and not self._has_warned_of_bias:
            self._check_objective(run, run.bias, number)
        with failing_together(self._model.members):
            given = run.control, run.state
            cheap = self._point.z, self._point.state
            if self._states.matches(self._model.controls) and looks_swapped(
                self._states, given, cheap
            ):
                warn(
                    f"{name} is more like the optimum, and its control more like a state. Are the "
                    "two swapped? A run is (control, state)."
                )
            else:
                reads = self._derivatives.reads
                state = run.model_state
                check_state(self._states, reads, state, run.state, name, is_first=is_first)

    def _check_objective(self, run: Run, bias: float, index: int) -> None:
        """Warn if the simulator's objective is off the tape's by a good share of δ's effect."""
        on_tape = run.objective - bias
        with closing(self._point.moved(run.control)) as point:
            cheap = point.objective()
            effect = abs(on_tape - cheap)
            with suppress(HDSAError):  # its linear and quadratic parts may cancel on one side
                effect = max(effect, abs(point.objective(-run.discrepancy) - cheap))
        if abs(bias) <= max(MAX_UNEXPLAINED_BIAS * effect, PRINTING_ERROR * abs(on_tape)):
            return
        scale = float(self._model.functional.local.scale)
        if abs(scale * run.objective - on_tape) < MAX_UNEXPLAINED_BIAS * abs(bias):
            raise HDSAError(
                f"Run {index} gives an objective that fits its state only when it is multiplied by "
                f"Jhat.scale, which is {scale:g}. Give it with that factor, as Jhat(z) does."
            )
        self._has_warned_of_bias = True
        warn(
            f"Run {index} gives the objective {run.objective:.6g}, but on the tape its state gives "
            f"{on_tape:.6g}. Check the field, the time, the units and the order of the steps, and "
            "that the objective has all its terms. If those are right, the cheap mesh loses part "
            "of the state: the difference is then corrected for, as far as the runs show it."
        )
