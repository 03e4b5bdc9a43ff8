"""A limit on a wall flux, whose boundary layer the cheap mesh misses."""

import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import recording

from firedrake_hdsa import (
    HDSAError,
    RunFolder,
    RunResult,
    TapedConstraint,
    minimize_control,
    refine_control,
    update_control,
)


class Wall:
    def __init__(self):
        self.V, self.fine = (FunctionSpace(UnitIntervalMesh(n), "CG", 1) for n in (20, 400))
        z = Function(self.V)
        with recording():
            u, *numbers = self.solve(z)
            Jhat, flux, supply = (ReducedFunctional(number, Control(z)) for number in numbers)
        self.flux, self.supply = TapedConstraint(flux, upper=6), TapedConstraint(supply, upper=0.7)
        self.low = Jhat, minimize_control(Jhat, constraints=self.flux), u

    @staticmethod
    def solve(z):
        V = z.function_space()
        u, v = Function(V), TestFunction(V)
        solve((u.dx(0) * v.dx(0) / 50 + (u - z) * v) * dx == 0, u, DirichletBC(V, 0, 1))
        forms = ((u - 1) ** 2 + 0.1 * z**2) * dx, u.dx(0) * ds(1), z * dx
        return u, *map(assemble, forms)

    def simulator(self, z):
        u, _, flux, _ = self.solve(Function(self.fine).interpolate(z))
        return RunResult(u, limits=[flux])


@pytest.fixture(scope="module")
def wall():
    return Wall()


@pytest.mark.ranks
def test_the_loop_keeps_the_real_limit_and_the_folder_keeps_its_values(wall, folder):
    options = {"budget": 4, "constraints": wall.flux, "checkpoint": folder}
    result = refine_control(*wall.low, wall.simulator, **options)
    (limit,) = result.limits
    real = [wall.simulator(z).limits[0] for z, _ in result.runs]
    assert real[0] > 6.1 and limit.measured == pytest.approx(real) and all(limit.is_measured)
    assert wall.simulator(result.control).limits[0] == pytest.approx(6, rel=2e-3)
    assert "(measured)" in str(limit) and result.best > 0
    stored = RunFolder(folder, wall.V, wall.V).runs()
    assert [run.limits[0] for _, run in stored] == pytest.approx(real)
    again = refine_control(*wall.low, wall.simulator, **options)
    assert again.limits[0].predicted == pytest.approx(limit.predicted)


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_one_run_and_only_its_own_value_is_called_measured(wall, method):
    z, summaries = wall.low[1], []
    run, options = wall.simulator(z), {"method": method, "constraints": wall.flux}
    new = update_control(*wall.low, [(z, run)], report=summaries.append, **options)
    assert wall.simulator(new).limits[0] == pytest.approx(6, rel=0.03)
    bare = run.state
    update_control(*wall.low, [(z, bare)], report=summaries.append, check=False, **options)
    own, taped = (summary.limits[0] for summary in summaries)
    assert own.measured == pytest.approx(run.limits) and own.predicted == pytest.approx(6)
    assert "measured" in str(own) and "measured" not in str(taped) and taped.is_measured == (False,)


def test_a_limit_that_reads_no_state_and_one_that_is_left_out(wall):
    Jhat, _, u = wall.low
    constraints = [wall.flux, wall.supply]
    z = minimize_control(Jhat, constraints=constraints)
    run = RunResult(wall.solve(z)[0], limits=[None, 0.75])
    new = update_control(Jhat, z, u, [(z, run)], constraints=constraints)
    assert assemble(z * dx) == pytest.approx(0.7) and assemble(new * dx) == pytest.approx(0.65)
    for limits, message in ([1.0], "gives 1 limit"), (1.0, "Give a list"), ([1, "x"], "finite"):
        with pytest.raises(HDSAError, match=message):
            runs = [(z, RunResult(run.state, limits=limits))]
            update_control(Jhat, z, u, runs, constraints=constraints)
