"""What the loop returns."""

import math
from dataclasses import dataclass

from ..calibration.terms.report import MissingTerms
from ..constraints.limits import Limit
from ..fields.data import StateData
from ..fields.layout import Fields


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
        with an objective, a gradient or limits is a `RunResult`.
    objectives
        The true objective of each run, times ``Jhat.scale``: the simulator's own if it gave one.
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

    def __str__(self) -> str:
        low, high = self.interval
        how = f"predicted, likely between {low:.6g} and {high:.6g}"
        if self.terms:
            names = [" or ".join(term.names) for term in self.terms.found]
            how += f"; terms: {'; '.join(names) or 'none'}"
        header = ["run", "objective", *(f"limit {index}" for index in range(len(self.limits)))]
        rows = [[*header, ""]]
        for index, value in enumerate(self.objectives):
            numbers = [value, *(limit.measured[index] for limit in self.limits)]
            rows.append([str(index), *_cells(numbers), "the best" if index == self.best else ""])
        numbers = [self.objective, *(limit.predicted for limit in self.limits)]
        rows.append(["result", *_cells(numbers), f"run {self.best}" if self.was_run else how])
        lines = [f"{name:<8}" + "".join(f"{cell:<14}" for cell in rest) for name, *rest in rows]
        return "\n".join([*map(str.rstrip, lines), self.reason])


def _cells(numbers: list[float]) -> list[str]:
    return [f"{number:.8g} " for number in numbers]
