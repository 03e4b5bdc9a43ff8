"""One run as vectors, and which of several is the best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector
from .result import RunData

# Both are shares of a limit on the state.
LIMIT_TOLERANCE = 1e-3  # a run that passes the limit by less keeps it
PLANNING_LIMIT_TOLERANCE = 2e-2  # a run that passes it by less is near enough to plan from


@dataclass(frozen=True)
class Run:
    """One run, as vectors. A field that was left out has the low-fidelity values."""

    control: Vector
    state: Vector
    discrepancy: Vector
    objective: float  # the simulator's own if it was given, else the tape's for this state
    data: RunData  # as it was given
    limits: list[float]  # of each TapedConstraint: likewise the simulator's own, or the tape's
    limit_biases: list[float | None]  # the simulator's own less the tape's
    violation: float  # of the worst of them, as a share of its limit
    bias: float | None = None  # the simulator's own objective less the tape's
    gradient: Vector | None = None

    @property
    def objective_on_tape(self) -> float:
        """J of this run's state and control."""
        return self.objective - (self.bias or 0.0)


def true_objectives(runs: Sequence[Run]) -> np.ndarray:
    """A run that gave no objective of its own is taken to have the others' mean bias."""
    biases = [run.bias for run in runs if run.bias is not None]
    usual = sum(biases) / (len(biases) or 1)
    return np.array([run.objective + usual if run.bias is None else run.objective for run in runs])


def best_run(runs: Sequence[Run], slack: float = PLANNING_LIMIT_TOLERANCE) -> int:
    """The least objective among the runs that keep the limits, or else the least violation."""
    violations = np.array([run.violation for run in runs])
    is_fit = violations <= max(slack, violations.min())
    return int(np.argmin(np.where(is_fit, true_objectives(runs), np.inf)))


def common_discrepancies(states: Layout, runs: Sequence[Run]) -> Rows:
    """The runs' discrepancies. A field that any run leaves out is zero in all of them."""
    is_given = np.all([[part is not None for part in run.data.fields] for run in runs], axis=0)
    return np.where(states.spread(is_given), [run.discrepancy for run in runs], 0.0)


def own_limits(runs: Sequence[Run]) -> list[list[float | None]]:
    """For each run, the simulator's own value of each limit, or None where it gave none."""
    return [
        [None if bias is None else value for value, bias in zip(run.limits, run.limit_biases)]
        for run in runs
    ]
