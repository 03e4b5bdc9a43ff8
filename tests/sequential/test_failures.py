"""Runs that fail, and what the loop tells its user."""

import json
import math
import shutil

import matplotlib
import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import error, recording, values

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    RunFolder,
    RunResult,
    TapedConstraint,
    minimize_control,
    refine_control,
    suggest_control,
    update_control,
    write_control,
)

matplotlib.use("agg")
pytestmark = pytest.mark.ranks


class Line:
    """The control is a source, or with ``names`` the two numbers of a straight one."""

    def __init__(self, names=()):
        self.V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
        self.names, self.tried = names, []
        self.low = self.optimised(0.0)
        self.z = self.low[1]
        self.before, self.best = (self.simulate(z)[1] for z in (self.z, self.optimised(0.5)[1]))

    def simulate(self, z, speed=0.5):
        u, v, x = Function(self.V), TestFunction(self.V), SpatialCoordinate(self.V.mesh())[0]
        source = z[0] + z[1] * x if self.names else z
        F = u.dx(0) * v.dx(0) + (Constant(speed) * u.dx(0) - 100 * source) * v
        solve(F * dx + 2 * u * v * ds == 0, u)
        return u, assemble(((u - 50 + 30 * (x - 0.5) ** 2) ** 2 / 2 + 5 * source**2) * dx)

    def optimised(self, speed):
        R = FunctionSpace(self.V.mesh(), "R", 0)
        z = [Function(R, name=name) for name in self.names] or Function(self.V)
        with recording():
            controls = list(map(Control, z)) if self.names else Control(z)
            u, J = self.simulate(z, speed)
            Jhat = ReducedFunctional(J, controls)
            if not speed:
                self.limit = TapedConstraint(
                    ReducedFunctional(assemble(u * dx), controls), upper=60
                )
        return Jhat, minimize_control(Jhat), u

    def left(self, z):
        return (self.simulate(z)[1] - self.best) / (self.before - self.best)

    def simulator(self, fails=lambda z: False):
        def run(z):
            self.tried.append(values(z))
            return RunResult.failed("diverged") if fails(z) else self.simulate(z)[0]

        self.tried.clear()
        return run


@pytest.fixture(scope="module")
def line():
    return Line()


@pytest.fixture(scope="module")
def bad(line):
    """The first control that the loop suggests."""
    return suggest_control(*line.low, [(line.z, line.simulate(line.z)[0])])


def test_the_loop_retreats_goes_on_and_never_pays_twice(line, bad, folder):
    simulator = line.simulator(lambda z: error(z, bad) < 0.05 * error(line.z, bad))
    for budget in (2, 5, 5):
        result = refine_control(*line.low, simulator, budget=budget, checkpoint=folder)
    assert len(line.tried) == len(result.runs) == 5 and result.failures == {1: "diverged"}
    assert error(line.tried[2], (values(line.z) + values(bad)) / 2, line.z) < 1e-3
    assert line.left(result.control) < 0.01 and result.failure is None
    assert math.isinf(result.objectives[1]) and result.best == np.argmin(result.objectives)
    assert "failed: diverged" in str(result).splitlines()[2]
    again = refine_control(*line.low, simulator, budget=0, runs=result.runs)
    assert error(again.control, result.control, line.z) < 1e-4 and again.failures == {1: "diverged"}


def test_it_stays_where_the_simulator_runs(line, bad):
    """All beyond 60% of the first step fails."""
    step = values(bad) - values(line.z)
    share = lambda z: (values(z) - values(line.z)) @ step / (step @ step)  # noqa: E731
    result = refine_control(*line.low, line.simulator(lambda z: share(z) > 0.6), budget=7)
    distances = np.array([errornorm(result.control, z) for z, _ in result.runs])
    to_failed = distances[list(result.failures)].min()
    assert np.delete(distances, list(result.failures)).min() <= to_failed
    assert line.left(result.control) < 0.3
    assert 0.55 < share(result.runs[result.best][0]) <= 0.6 and len(result.failures) <= 3


def test_an_update_keeps_away_from_a_failed_run(line):
    first = line.z, line.simulate(line.z)[0]
    bold, reports = update_control(*line.low, [first]), []
    runs = [first, (bold, RunResult.failed(ValueError("no mesh")))]
    z = update_control(*line.low, runs, report=reports.append)
    assert error(z, (values(line.z) + values(bold)) / 2, line.z) < 1e-6
    assert "run 1      failed: no mesh" in str(reports[0])
    with pytest.raises(HDSAError, match=r"Every run has failed \(no mesh\)"):
        update_control(*line.low, runs[1:])


@pytest.mark.parametrize("batch", [None, 2])
def test_a_failure_at_the_optimum(line, batch):
    run = line.simulator(lambda z: error(z, line.z) < 0.01)
    simulator = (lambda controls: list(map(run, controls))) if batch else run
    result = refine_control(*line.low, simulator, budget=4, batch=batch)
    assert 0 in result.failures and len(line.tried) == 4 and line.left(result.control) < 0.05


def test_if_all_fail_the_runs_come_with_the_refusal(line):
    with pytest.raises(HDSAError, match="Every run has failed") as caught:
        refine_control(*line.low, line.simulator(lambda z: True), budget=3)
    assert len(caught.value.runs) == len(np.unique(line.tried, axis=0)) == 3


def test_a_simulator_that_raises_still_ends_the_loop(line):
    run = line.simulator(lambda z: len(line.tried) > 1 and 1 / 0)
    with pytest.warns(HDSAWarning, match="stopped after 1 run"):
        result = refine_control(*line.low, run, budget=3)
    assert len(result.runs) == 1 and not result.failures and result.expected_fall is None


def test_a_queue_fails_and_cancels_by_number(line, folder):
    queue = RunFolder(folder, line.V, line.V)
    controls = [Function(line.V).assign(factor * line.z) for factor in (1.3, 1.0, 0.9, 1.1)]
    assert list(map(queue.submit, controls)) == [0, 1, 2, 3]
    for number in (1, 2):
        queue.add(number, line.simulate(controls[number])[0])
    with pytest.raises(HDSAError, match="RunFolder.fail"):
        queue.add(0, None)

    def names():
        table = str(refine_control(*line.low, line.simulator(), budget=0, runs=queue.runs()))
        return [row.split()[0] for row in table.splitlines()[1 : len(queue.runs()) + 1]]

    assert names() == ["1", "2"]
    queue.fail(0, "out of memory")
    queue.cancel(3)
    assert not queue.pending() and names() == ["0", "1", "2"]
    assert queue.runs()[0][1].failure == "out of memory" and queue.submit(line.z) == 4
    for call in queue.fail, queue.cancel:
        with pytest.raises(HDSAError, match="Run 1 has finished"):
            call(1)
        with pytest.raises(HDSAError, match="no control with the number 9"):
            call(9)
    assert [queue.add(n, line.simulate(controls[n])[0]) for n in (0, 3)] == [0, 3]
    assert all(isinstance(state, Function) for _, state in queue.runs()) and len(queue.runs()) == 4


def test_a_run_that_was_stored_with_no_state_has_failed(line, folder):
    """Formats 1 and 2 stored ``add(number, None)`` as a control alone."""
    queue = RunFolder(folder, line.V, line.V)
    queue.submit(Function(line.V).assign(2 * line.z))
    if COMM_WORLD.rank == 0:
        shutil.move(folder / "waiting-0000", folder / "run-0000")
    COMM_WORLD.barrier()
    result = refine_control(*line.low, line.simulator(), budget=3, checkpoint=folder)
    assert list(result.failures) == [0] and line.left(result.control) < 0.01


def test_the_expected_fall_is_about_the_gap_of_the_best_run(line):
    runs = refine_control(*line.low, line.simulator(), budget=3, terms=False).runs
    for count in (1, 2, 3):
        result = refine_control(
            *line.low, line.simulator(), budget=0, runs=runs[:count], terms=False
        )
        assert 1 / 3 < result.expected_fall / (min(result.objectives) - line.best) < 3
        assert f"the best by {result.expected_fall:.2g}" in str(result)


def test_the_plot_shows_runs_predictions_failures_and_limits(line):
    simulator = line.simulator(lambda z: len(line.tried) == 2)
    result = refine_control(*line.low, simulator, budget=4, constraints=line.limit)
    objective, limit = result.plot()
    handles, labels = objective.get_legend_handles_labels()
    drawn = dict(zip(labels, handles))
    assert drawn["measured"].get_xydata().tolist() == [[k, result.objectives[k]] for k in (0, 2, 3)]
    assert drawn["failed"].get_xdata() == [1, 1] and result.predictions[0] is None
    for place, (value, low, high) in enumerate(result.predictions[2:], 2):
        assert low <= result.objectives[place] <= high
        assert [place, value] in drawn["predicted"][0].get_xydata().tolist()
    assert limit.lines[-1].get_ydata() == [60, 60] and np.isnan(result.limits[0].measured[1])


def test_numbers_are_shown_by_their_names(folder):
    line, reports = Line(["power", "tilt"]), []
    result = refine_control(*line.low, line.simulator(), budget=2, checkpoint=folder / "runs")
    header, *_, last = str(result).splitlines()[:4]
    assert header.split() == ["run", "objective", "power", "tilt"]
    assert list(map(float, last.split()[2:4])) == pytest.approx(values(result.control))
    z = update_control(*line.low, result.runs, report=reports.append)
    assert reports[0].numbers["tilt"] == (float(line.z[1]), float(z[1])) and "tilt " in str(
        reports[0]
    )

    control, _ = RunFolder(folder / "runs", [f.function_space() for f in z], line.V).runs()[1]
    expected = dict(zip(line.names, values(result.runs[1][0]).tolist()))
    for name in "control.json", "control.csv":
        assert write_control(folder / name, control).tolist() == list(expected.values())
    assert json.loads((folder / "control.json").read_text()) == expected
    assert (
        np.genfromtxt(folder / "control.csv", delimiter=",", names=True)["tilt"] == expected["tilt"]
    )
    with pytest.raises(HDSAError, match="needs at="):
        write_control(None, Function(line.V))
