"""What the loop returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..calibration.terms.report import MissingTerms
from ..constraints.limits import Limit
from ..fields.data import StateData
from ..fields.layout import Fields, as_list
from ..fields.numbers import shown_numbers
from .chart import Row, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Refinement:
    """The result of `refine_control`. It prints as a table of its runs.

    Attributes
    ----------
    control
        The recommended control.
    was_run
        Whether that is the control of a run. If not, its objective is a prediction.
    objective
        The measured or predicted objective of ``control``.
    runs
        The (control, high-fidelity state) pairs, in the problem's own spaces. A state that came
        with anything more, a partial one and a failed one are each a `RunResult`.
    objectives
        The true objective of each run, times ``Jhat.scale``: the simulator's own if it gave one.
        It is infinite for a run that has failed.
    failure
        The exception that ended the loop early, or None.
    rejected
        The control of the first run that failed, and what the simulator returned for it, or None.
    interval
        Where the true objective of ``control`` is likely to be.
    reason
        Why the loop ended, as a sentence.
    limits
        A `Limit` for each `TapedConstraint`, with its value at each run and its prediction.
    best
        The index of the best run: the least objective among those that keep the limits, or else the
        nearest to keeping them.
    terms
        The `MissingTerms` of the cheap equation, or None if the loop failed.
    expected_fall
        The fall from the best run's objective that more runs are expected to bring, or None if the
        loop failed. It includes the fall that ``control`` is predicted to have already.
    run_numbers
        What the table calls each run: its number in its folder, or else its place in ``runs``.
    failures
        The reason of each run that was `RunResult.failed`, by its number.
    is_estimated
        For each run, whether its objective is estimated from a part of its state.
    predictions
        For each run, the objective that was predicted for it and the two ends of that interval.
        It is None for a run that this call did not plan from earlier ones.
    files
        For each file, table or mesh of each run, a line that says what was read: the field, its
        components, the time, the coordinates, the number of points and the range of the values.
    """

    control: Fields
    was_run: bool
    objective: float
    runs: list[tuple[Fields, StateData]]
    objectives: list[float]
    failure: BaseException | None = None
    rejected: tuple[Fields, StateData] | None = None
    interval: tuple[float, float] = (-math.inf, math.inf)
    reason: str = ""
    limits: tuple[Limit, ...] = ()
    best: int = 0
    terms: MissingTerms | None = None
    expected_fall: float | None = None
    run_numbers: Sequence[int] = ()
    failures: Mapping[int, str] = field(default_factory=dict)
    is_estimated: Sequence[bool] = ()
    predictions: Sequence[tuple[float, float, float] | None] = ()
    files: tuple[str, ...] = ()

    def plot(self, axes: "Sequence[Axes] | Axes | None" = None) -> "list[Axes]":
        """Draw the objective by run, with its predictions and the failures, and then each limit.

        It needs matplotlib.

        Parameters
        ----------
        axes
            Where to draw: one Axes for the objective, and one for each limit. By default, a new
            figure.

        Returns
        -------
        list of Axes
            Those that were drawn on.
        """
        count = len(self.objectives)
        result = Row("result", self.objective, [limit.predicted for limit in self.limits])
        result = result._replace(prediction=(self.objective, *self.interval))
        return draw([*map(self._row, range(count)), result], self.limits, axes)

    def _row(self, index: int) -> Row:
        number = self.run_numbers[index] if self.run_numbers else index
        return Row(
            str(number),
            self.objectives[index],
            [limit.measured[index] for limit in self.limits],
            self.predictions[index] if self.predictions else None,
            bool(self.is_estimated and self.is_estimated[index]),
            self.failures.get(number),
        )

    def __str__(self) -> str:
        low, high = self.interval
        how = f"predicted, likely between {low:.6g} and {high:.6g}"
        if self.terms:
            names = [" or ".join(term.names) for term in self.terms.found]
            how += f"; terms: {'; '.join(names) or 'none'}"
        shown = shown_numbers(as_list(self.control))
        limits = [f"limit {index}" for index in range(len(self.limits))]
        rows = [["run", "objective", *limits, *shown, ""]]
        for index, (control, _) in enumerate(self.runs):
            row = self._row(index)
            notes = ["estimated"] * row.is_estimated + ["the best"] * (index == self.best)
            note = f"failed: {' '.join(row.failure.split())}" if row.failure else ", ".join(notes)
            numbers = [row.objective, *row.limits, *shown_numbers(as_list(control)).values()]
            rows.append([row.name, *_cells(numbers), note])
        numbers = [self.objective, *(limit.predicted for limit in self.limits), *shown.values()]
        note = f"run {self._row(self.best).name}" if self.was_run else how
        if self.expected_fall is not None:
            note += f"; more runs are expected to beat the best by {self.expected_fall:.2g}"
        rows.append(["result", *_cells(numbers), note])
        lines = [f"{name:<8}" + "".join(f"{cell:<13} " for cell in rest) for name, *rest in rows]
        return "\n".join([*map(str.rstrip, lines), *self.files, self.reason])


def _cells(numbers: list[float]) -> list[str]:
    return [f"{number:.8g}" if math.isfinite(number) else "-" for number in numbers]
