"""The sequential loop: how far it gets, and how it behaves."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, recording, values
from problems import AdvectionDiffusion, CoarseMesh, Heat, Reaction, Stokes

from firedrake_hdsa import (
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    refine_control,
    suggest_control,
    update_control,
)
from scripts import number

TARGETS = {
    "1D": (AdvectionDiffusion, {3: 0.99}),
    "1D as printed": (lambda: AdvectionDiffusion(1.0), {6: 0.99}),
    "Stokes": (Stokes, {2: 0.97, 4: 0.99}),
    "Stokes at half the viscosity": (lambda: Stokes(mu=0.25), {6: 0.96, 12: 0.98}),
    "time loop": (Heat, {6: 0.95}),
    "bounded": (Reaction, {6: 0.95}),
    "coarse mesh": (CoarseMesh, {6: 0.95}),
}


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.long
def test_gap_closed(name):
    make, targets = TARGETS[name]
    problem, runs, gaps = make(), [], {}
    for count in sorted({*targets, 6, 12}):
        result = refine_control(
            *problem.low,
            problem.high_fidelity,
            budget=count - len(runs),
            runs=runs,
            bounds=problem.bounds,
        )
        runs, gaps[count] = result.runs, problem.gap_closed(result.control)
    assert all(gaps[count] >= target for count, target in targets.items()), gaps
    # Where the loop has stalled, the recommendation still wanders in the seventh digit.
    assert gaps[6] - 1e-5 <= gaps[12] <= 1 + 1e-6
    if problem.bounds:
        controls = values([result.control, *(z for z, _ in runs)])
        assert (controls.min(), controls.max()) == problem.bounds


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


@pytest.mark.ranks
@pytest.mark.quick
def test_the_loop_is_suggest_control_and_reports_true_objectives(line):
    calls = []

    def simulator(z):
        calls.append(annotate_tape())
        u = line.high_fidelity(z)
        z.assign(0)  # its own copy
        return u

    line.low  # noqa: B018
    continue_annotation()
    result = refine_control(*line.low, simulator, budget=3)
    pause_annotation()
    assert calls == [False] * 3 and result.failure is None
    assert result.objectives == pytest.approx(
        [line.true_objective(z) for z, _ in result.runs], rel=1e-12
    )
    assert not result.was_run and result.objective < min(result.objectives)
    sensitivity = OptimumSensitivity(*line.low)
    summary = sensitivity.summary(sensitivity.posterior(result.runs), result.control)
    assert result.objective == pytest.approx(summary.predicted, rel=1e-6)
    assert summary.interval[0] < line.true_objective(result.control) < summary.interval[1]
    for count in range(3):
        suggestion = suggest_control(*line.low, result.runs[:count])
        assert (values(suggestion) == values(result.runs[count][0])).all()
    # The same on any number of ranks.
    serial = AdvectionDiffusion(cells=30, comm=COMM_SELF)
    expected = refine_control(*serial.low, serial.high_fidelity, budget=3).objectives
    assert result.objectives == pytest.approx(expected, rel=1e-7)


def test_max_step(line):
    z = suggest_control(*line.low, [line.first_run], max_step=0.01)
    assert errornorm(z, line.low[1]) == pytest.approx(0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_erratic_simulator_does_not_lead_it_astray(line, seed):
    (x,), phase = SpatialCoordinate(line.V.mesh()), Constant(seed)

    def erratic(z):
        u = line.high_fidelity(z)
        return Function(line.V).interpolate(u + sin(3 * u + phase) * (1 + x))

    result = refine_control(*line.low, erratic, budget=6)
    achieved = line.objective(erratic(result.control), result.control)
    assert achieved < result.objectives[0]
    assert result.was_run == (achieved == pytest.approx(min(result.objectives), rel=1e-12))


@pytest.mark.long
def test_a_run_that_overshoots_is_recovered_from(line):
    """The simulator answers a change of control more strongly than the model, and nonlinearly."""
    usual = line.solve(line.low[1], False)

    def steep(z):
        change = line.solve(z, False) - usual
        return Function(line.V).interpolate(usual + 2 + change + change**3)

    result = refine_control(*line.low, steep, budget=8)
    assert result.objectives[1] > result.objectives[0]
    assert line.objective(steep(result.control), result.control) < result.objectives[0] - 1


def test_it_explores_when_the_first_run_shows_no_discrepancy(line):
    optimum, (x,) = line.low[1], SpatialCoordinate(line.V.mesh())

    def tilted(z):
        return line.solve(Function(line.V).interpolate(z + (z - optimum) * x), False)

    result = refine_control(*line.low, tilted, budget=6)
    assert line.objective(tilted(result.control), result.control) < result.objectives[0] - 0.01


def test_one_scalar_control_reaches_the_exact_optimum():
    mesh = UnitIntervalMesh(4)
    V, r = FunctionSpace(mesh, "CG", 1), number(mesh, 0.5)
    with recording():
        u = Function(V).assign(r)
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + r**2) * dx), Control(r))
    result = refine_control(
        Jhat, r, u, lambda c: Function(V).assign(float(c) + float(c) ** 2), budget=8
    )
    candidates = np.linspace(0, 1, 100001)
    exact = candidates[np.argmin((candidates + candidates**2 - 1) ** 2 + candidates**2)]
    assert float(result.control) == pytest.approx(exact, abs=1e-3)


def test_exploring_stays_near_the_runs_where_every_slope_is_known():
    mesh = UnitIntervalMesh(4)
    V, r = FunctionSpace(mesh, "CG", 1), number(mesh, 0.5)
    with recording():
        u = Function(V).assign(r)
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + r**2) * dx), Control(r))
    runs = [(number(mesh, c), Function(V).assign(1.1 * c + 0.1)) for c in (0.5, 0.4)]
    batch = suggest_control(Jhat, r, u, runs, count=4, alpha=1e-4)
    assert len({float(c) for c in batch}) == 4 and all(0.3 < float(c) < 0.6 for c in batch)


def test_reoptimizing_with_defaults_beats_the_linear_update(line):
    runs = [line.first_run]
    for _ in range(3):
        z = update_control(*line.low, runs, method="reoptimize")
        runs.append((z, line.high_fidelity(z)))
    assert line.gap_closed(z) > 0.99 and line.gap_closed(update_control(*line.low, runs)) < 0.9


def raises(z):
    if z.comm.rank == z.comm.size - 1:
        raise RuntimeError("licence server down")
    return z


@pytest.mark.ranks("raises")
@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (raises, "licence server"),
        (lambda z: combine((np.nan, z)), "NaN"),
        (lambda z: "u.h5", "a str"),
    ],
)
def test_a_failing_simulator_loses_no_run(line, failure, message):
    def simulator():
        steps = iter([line.high_fidelity, line.high_fidelity, failure])
        return lambda z: next(steps)(z)

    with pytest.warns(HDSAWarning, match=f"after 2 run.*{message}"):
        result = refine_control(*line.low, simulator(), budget=5)
    assert len(result.runs) == 2 and isinstance(result.failure, HDSAError) and result.was_run
    assert error(result.control, result.runs[1][0]) == 0
    assert error(result.rejected[0], suggest_control(*line.low, result.runs)) == 0
    with warnings.catch_warnings(), pytest.raises(HDSAWarning) as raised:
        warnings.simplefilter("error")
        refine_control(*line.low, simulator(), budget=5)
    assert len(raised.value.runs) == 2
    with pytest.raises(HDSAError, match=message):
        refine_control(*line.low, failure, budget=1)


def test_an_interrupt_carries_the_runs(line):
    def interrupted(z):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        refine_control(*line.low, interrupted, budget=1, runs=[line.first_run])
    assert error(raised.value.runs[0][1], line.first_run[1]) == 0


@pytest.mark.parametrize("options", [{"budget": 0}, {"budget": 1.5}, {"budget": 1, "max_step": 0}])
def test_bad_arguments(line, options):
    with pytest.raises(HDSAError, match=list(options)[-1]):
        refine_control(*line.low, line.high_fidelity, **options)


def in_batches(line, calls):
    return lambda controls: calls.append(len(controls)) or list(map(line.high_fidelity, controls))


@pytest.mark.ranks
def test_batches_are_what_suggest_control_gives_and_keep_to_the_budget(line):
    calls, bounds = [], (0.0, 1.95)
    result = refine_control(*line.low, in_batches(line, calls), budget=7, batch=3, bounds=bounds)
    assert calls == [3, 3, 1] and error(result.runs[0][0], line.low[1]) == 0
    controls = np.array([values(z) for z, _ in result.runs])
    assert controls.max() == 1.95 and np.linalg.matrix_rank(controls, 1e-4) == 7
    for done in (0, 3):
        batch = suggest_control(*line.low, result.runs[:done], count=3, bounds=bounds)
        assert (np.array(list(map(values, batch))) == controls[done : done + 3]).all()
    assert len(suggest_control(*line.low, result.runs, count=1)) == 1


@pytest.mark.ranks("NaN|raised")
@pytest.mark.parametrize("bad", [None, RuntimeError("node down"), "NaN", "raised"])
def test_a_failed_member_of_a_batch_loses_none_of_the_others(line, folder, bad):
    def simulator(controls):
        first, _, last = map(line.high_fidelity, controls)
        yield first
        if bad == "raised":
            raise RuntimeError("node down")
        yield combine((np.nan, first)) if bad == "NaN" else bad
        yield last

    with pytest.warns(HDSAWarning, match="stopped after"):
        result = refine_control(*line.low, simulator, budget=6, batch=3, checkpoint=folder)
    planned = suggest_control(*line.low, [], count=3)
    kept = planned[:1] if bad == "raised" else planned[::2]
    assert values([z for z, _ in result.runs]).tolist() == values(kept).tolist()
    assert error(result.rejected[0], planned[1]) == 0
    assert len(list(folder.glob("run-*"))) == len(kept)


def test_a_batch_of_the_wrong_length_is_refused(line):
    with pytest.raises(HDSAError, match="a list of 2 states") as raised:
        refine_control(*line.low, lambda zs: [line.high_fidelity(zs[0])], budget=2, batch=2)
    assert len(raised.value.rejected[1]) == 1


def test_the_loop_stops_when_little_is_to_be_gained(line):
    gap = line.extremes[0] - line.extremes[1]
    results = [
        refine_control(*line.low, line.high_fidelity, budget=20, tolerance=share * gap, terms=False)
        for share in (2e-1, 3e-3)
    ]
    assert len(results[0].runs) < len(results[1].runs) < 20
    assert line.gap_closed(results[0].control) > 0.8 and line.gap_closed(results[1].control) > 0.99


def test_a_stated_noise_makes_the_next_run_bolder(line):
    runs = refine_control(*line.low, line.high_fidelity, budget=3).runs
    clean, noisy = (
        errornorm(suggest_control(*line.low, runs, **options), runs[-1][0])
        for options in ({}, {"alpha": 0.1, "noise": "nodal"})
    )
    assert noisy > 3 * clean
