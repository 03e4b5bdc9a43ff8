"""Runs that give less than the whole state: probes, a wall, other times, or one number."""

import warnings
from functools import cache

import numpy as np
import pandas
import pytest
import pyvista
from firedrake import *
from firedrake.adjoint import *
from helpers import dense, error, generator, recording, values

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    OptimumSensitivity,
    RunFolder,
    RunResult,
    as_points,
    minimize_control,
    refine_control,
    suggest_control,
    update_control,
)

pytestmark = pytest.mark.ranks
PROBES = np.array([(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)])
TOP = np.c_[np.linspace(0, 1, 9), np.ones(9)]


class Study:
    """``simulate(z, strength)`` gives the state and the objective. The cheap strength is zero."""

    options = {}

    def __init__(self):
        self.low = self.optimised(0.0)
        self.z = self.low[1]
        self.before, self.best = (self.simulate(z)[1] for z in (self.z, self.optimised(1.0)[1]))

    def optimised(self, strength):
        z = self.control()
        with recording():
            controls = [Control(part) for part in z] if isinstance(z, list) else Control(z)
            u, J = self.simulate(z, strength)
            Jhat = ReducedFunctional(J, controls)
        return Jhat, minimize_control(Jhat), u

    def control(self):
        return Function(self.V)

    def left(self, z):
        return (self.simulate(z)[1] - self.best) / (self.before - self.best)

    def update(self, *runs, **options):
        return update_control(*self.low, runs, **self.options, **options)

    def refine(self, simulator, budget, **options):
        return refine_control(*self.low, simulator, budget=budget, **self.options, **options)


class Plate(Study):
    """The objective reads the whole plate. The simulator has a draught."""

    def __init__(self, scale=1.0, zero=0.0, comm=COMM_WORLD):
        self.V = FunctionSpace(UnitSquareMesh(8, 8, comm=comm), "CG", 1)
        self.scale, self.zero = Constant(scale), Constant(zero)
        super().__init__()

    def simulate(self, z, strength=1.0):
        u, v, (x, y) = Function(self.V), TestFunction(self.V), SpatialCoordinate(self.V.mesh())
        T = (u - self.zero) / self.scale
        F = (inner(grad(T), grad(v)) + (Constant(strength) * T.dx(0) - 10 * z) * v) * dx
        solve(F + 2 * T * v * ds == 0, u)
        return u, assemble(((T - 1 - 8 * x * (1 - x) * y * (1 - y)) ** 2 + 0.01 * z**2) * dx)

    def at(self, z, points=PROBES, strength=1.0):
        return PointEvaluator(self.V.mesh(), points).evaluate(self.simulate(z, strength)[0])

    def probed(self, z, points=PROBES):
        return RunResult((points, self.at(z, points)), partial=True)


class Wall(Plate):
    """The objective reads the top edge alone. The simulator loses heat inside."""

    def simulate(self, z, strength=1.0):
        u, v, x = Function(self.V), TestFunction(self.V), SpatialCoordinate(self.V.mesh())[0]
        F = (inner(grad(u), grad(v)) + (Constant(strength / 2) * (1 + x) * u - z) * v) * dx
        solve(F == 0, u, DirichletBC(self.V, 0, 3))
        return u, assemble((u - 1 - cos(pi * x) / 5) ** 2 * ds(4) + 0.02 * z**2 * dx)


class Rod(Study):
    """Twelve time steps, all of which the objective reads."""

    options = {"times": 0.5 * np.arange(1, 13)}

    def __init__(self):
        self.V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
        super().__init__()

    def simulate(self, z, strength=1.0):
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        J, self.states, x = assemble(0.01 * z**2 * dx), [], SpatialCoordinate(self.V.mesh())[0]
        for step in range(12):
            power = Constant(1 + np.sin(0.7 * step))
            F = 2 * (u - old) * v + u.dx(0) * v.dx(0) + (Constant(strength / 5) * u - power * z) * v
            solve(F * dx + u * v * ds == 0, u)
            old.assign(u)
            with stop_annotating():
                self.states.append(u.copy(deepcopy=True))
            J += assemble((u - x * power) ** 2 * dx)
        return u, J

    def written(self, z, steps=(0, 4, 8, 11), strength=1.0):
        self.simulate(z, strength)
        return RunResult([self.states[k] for k in steps], times=self.options["times"][list(steps)])


class Heaters(Study):
    """Three numbers."""

    def __init__(self):
        self.V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
        super().__init__()

    def control(self):
        R = FunctionSpace(self.V.mesh(), "R", 0)
        return [Function(R, name=name) for name in ("base", "slope", "bend")]

    def simulate(self, z, strength=1.0):
        u, v, x = Function(self.V), TestFunction(self.V), SpatialCoordinate(self.V.mesh())[0]
        source = z[0] + z[1] * x + z[2] * x**2
        F = u.dx(0) * v.dx(0) + (Constant(strength / 2) * u.dx(0) - 100 * source) * v
        solve(F * dx + 2 * u * v * ds == 0, u)
        return u, assemble(((u - 50 + 30 * (x - 0.5) ** 2) ** 2 / 2 + 5 * source**2) * dx)

    def number(self, z):
        return RunResult(None, objective=self.simulate(z)[1])


@cache
def made(kind):
    return kind()


@pytest.fixture
def plate():
    return made(Plate)


@pytest.fixture
def rod():
    return made(Rod)


def test_nine_probes_find_the_draught(plate):
    reports = []
    z = plate.update((plate.z, plate.probed(plate.z)), report=reports.append)
    (summary,) = reports
    assert plate.left(z) < 0.037
    assert "advection" in summary.terms.found[0].names and "(estimated)" in str(summary)
    assert summary.interval[0] < plate.simulate(z)[1] < summary.interval[1]


@pytest.mark.parametrize("terms", [True, False])
def test_a_loop_on_probes(plate, terms):
    result = plate.refine(plate.probed, 4, terms=terms)
    assert plate.left(result.control) < (0.002 if terms else 0.02)
    assert all(result.is_estimated) and "estimated" in str(result)
    assert result.interval[0] < plate.simulate(result.control)[1] < result.interval[1]


def test_a_wall_that_the_objective_reads_is_as_good_as_the_whole_field():
    wall = made(Wall)
    reports = []
    z = wall.update((wall.z, wall.probed(wall.z, TOP)), report=reports.append)
    assert wall.left(z) < 0.053
    assert reports[0].objectives[0] == pytest.approx(wall.before, rel=1e-5)
    assert wall.left(wall.refine(lambda z: wall.probed(z, TOP), 4).control) < 2e-4


@pytest.mark.serial
def test_with_your_own_prior_it_is_the_dense_posterior_mean(plate):
    """δ = K Hᵀ (H K Hᵀ)⁻¹ y with K = D⁻¹ M D⁻¹, and then the update for a whole field."""
    V, u, v = plate.V, TrialFunction(plate.V), TestFunction(plate.V)
    M, D = dense(u * v * dx), dense((0.1 * inner(grad(u), grad(v)) + u * v) * dx)
    K = np.linalg.solve(D, np.linalg.solve(D, M).T)
    evaluate = PointEvaluator(V.mesh(), PROBES).evaluate
    H = np.transpose([evaluate(Function(V, val=row.copy())) for row in np.eye(V.dim())])
    cheap = values(plate.simulate(plate.z, 0.0)[0])
    delta = K @ H.T @ np.linalg.solve(H @ K @ H.T, plate.at(plate.z) - H @ cheap)
    prior = DiscrepancyPrior(V, plate.z, gamma=1.0, epsilon=0.1, zeta=1.0)
    runs = plate.probed(plate.z), Function(V, val=cheap + delta)
    found, expected = (plate.update((plate.z, run), prior=prior) for run in runs)
    assert error(found, expected, plate.z) < 1e-5


def test_every_form_of_data_gives_the_same(plate, folder):
    numbers = plate.at(plate.z)
    cloud = FunctionSpace(VertexOnlyMesh(plate.V.mesh(), PROBES), "DG", 0)
    table = pandas.DataFrame({"x": PROBES[:, 0], "y": PROBES[:, 1], "z": 0.0, "T": numbers})
    if COMM_WORLD.rank == 0:
        table.to_csv(folder / "probes.csv", index=False)
    COMM_WORLD.barrier()
    vertices = pyvista.PolyData(np.c_[PROBES, np.zeros(9)])
    vertices["T"], vertices["p"] = numbers, -numbers
    forms = [
        Function(cloud).interpolate(plate.simulate(plate.z)[0]),
        table,
        folder / "probes.csv",
        as_points(plate.V, vertices, name="T"),
        (np.r_[PROBES[::-1], [[0.4, 0.4], [3.0, 3.0]]], np.r_[numbers[::-1], np.nan, 7.0]),
    ]
    expected = plate.update((plate.z, plate.probed(plate.z)), terms=False)
    for data in forms:
        found = plate.update((plate.z, RunResult(data, partial=True)), terms=False)
        assert error(found, expected, plate.z) < 1e-6


def test_a_dense_part_of_the_domain_is_kept_as_it_is(plate):
    """The half has more nodes than are kriged, and the simulator has a spike there."""
    half = FunctionSpace(RectangleMesh(12, 24, 0.5, 1.0), "CG", 1)
    true = plate.simulate(plate.z)[0]
    x, y = SpatialCoordinate(plate.V.mesh())
    true.interpolate(true + conditional((x - 0.25) ** 2 + (y - 0.5) ** 2 < 1e-4, 0.02, 0))
    run = RunResult(Function(half).interpolate(true), partial=True)
    ((_, delta),) = OptimumSensitivity(*plate.low).discrepancies([(plate.z, run)])
    missed = true - plate.simulate(plate.z, 0.0)[0] - delta
    seen, unseen = (assemble(conditional(side, missed**2, 0) * dx) for side in (x < 0.5, x > 0.5))
    assert seen < 1e-5 * assemble(delta**2 * dx) < unseen


def test_a_whole_function_is_a_whole_run(plate):
    u = plate.simulate(plate.z)[0]
    found, expected = (plate.update((plate.z, run)) for run in (RunResult(u, partial=True), u))
    assert error(found, expected) < 1e-12


def test_probes_after_a_whole_run_add_no_false_slope(plate):
    first = (plate.z, plate.simulate(plate.z)[0])
    near = Function(plate.V).assign(1.01 * plate.z)
    runs = plate.probed(near), plate.simulate(near)[0]
    options = {"method": "reoptimize", "terms": False}
    mixed, whole = (plate.update(first, (near, run), **options) for run in runs)
    assert plate.left(mixed) < 1.2 * plate.left(whole) < 0.3


def test_intervals_and_samples_widen_as_a_run_sees_less(plate):
    sensitivity = OptimumSensitivity(*plate.low)
    widths, spreads = [], []
    for run in plate.simulate(plate.z)[0], plate.probed(plate.z), plate.probed(plate.z, PROBES[:2]):
        posterior = sensitivity.posterior([(plate.z, run)], terms=False)
        low, high = sensitivity.summary(posterior, plate.z).interval
        assert low - 1e-9 < plate.before < high + 1e-9
        widths.append(high - low)
        spreads.append(errornorm(posterior.mean(plate.z), posterior.sample(generator(0))(plate.z)))
    assert 10 * widths[0] < widths[1] < widths[2] and 10 * spreads[0] < min(spreads[1:])


@pytest.mark.long
@pytest.mark.parametrize("change", [{"scale": 1e3, "zero": 273.15}, {"comm": COMM_SELF}])
def test_other_units_and_rank_counts_give_the_same_step(plate, change):
    steps = []
    for problem in plate, Plate(**change):
        z = problem.refine(problem.probed, 2).control
        x, y = SpatialCoordinate(problem.V.mesh())
        steps.append([assemble((z - problem.z) * w * dx) for w in (1, x, x * y, cos(6 * x))])
    assert error(*map(np.array, steps)) < 0.01


@pytest.mark.long
def test_the_plain_engine_gives_the_same_step(plate):
    run = plate.z, plate.probed(plate.z)
    fast, plain = (plate.update(run, engine=engine) for engine in ("fast", "pyadjoint"))
    assert error(plain, fast, plate.z) < 0.01


def test_a_simulator_that_equals_the_cheap_model_moves_nothing(plate, rod):
    run = RunResult((PROBES, plate.at(plate.z, strength=0.0)), partial=True)
    assert error(plate.update((plate.z, run)), plate.z) < 1e-6
    assert error(rod.update((rod.z, rod.written(rod.z, strength=0.0))), rod.z) < 1e-6
    heaters = made(Heaters)
    same = lambda z: RunResult(None, objective=heaters.simulate(z, 0.0)[1])  # noqa: E731
    assert error(heaters.refine(same, 4).control, heaters.z) < 1e-6


def test_noisy_probes_give_no_wild_slope(plate):
    rng = np.random.default_rng(0)
    noisy = lambda z: RunResult((PROBES, plate.at(z) + rng.normal(0, 0.005, 9)), partial=True)  # noqa: E731
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may well lose")
        assert plate.left(plate.refine(noisy, 5).control) < 0.1


def test_what_is_refused_or_doubted(plate):
    numbers = plate.at(plate.z)
    for run, message in [
        ((PROBES, numbers), r"does not cover.*partial=True"),
        (RunResult((1000 * PROBES, numbers), partial=True), "Only 0 of the 9 points"),
        (RunResult((PROBES, np.nan * numbers), partial=True), "Only 0 of the 0 points"),
        (RunResult(None, partial=True), "has neither a state"),
    ]:
        with pytest.raises(HDSAError, match=message):
            plate.update((plate.z, run))
    with pytest.raises(HDSAWarning, match="kelvin"):
        plate.update((plate.z, RunResult((PROBES, numbers + 273.15), partial=True)))


def test_other_output_times(rod):
    assert rod.left(rod.update((rod.z, rod.written(rod.z)))) < 0.035
    assert rod.left(rod.refine(rod.written, 2).control) < 0.005


def test_output_at_every_step_is_a_whole_run(rod):
    """It starts with the initial state, which the objective does not read."""
    run = rod.written(rod.z, range(12))
    longer = RunResult([Function(rod.V), *run.state], times=[0.0, *run.times])
    assert error(rod.update((rod.z, longer)), rod.update((rod.z, run.state))) < 1e-12


def test_times_between_the_steps_are_interpolated_in_the_cheap_state(rod):
    """The simulator's states are a cubic through the cheap ones, plus a constant."""
    rod.simulate(rod.z, 0.0)
    u, weights = rod.states, np.array([-1, 9, 9, -1]) / 16
    between = [sum(float(w) * u[k + i] for i, w in enumerate(weights)) for k in (1, 5, 8)]
    states = [Function(rod.V).interpolate(state + 0.1) for state in between]
    run = RunResult(states, times=rod.options["times"][[2, 6, 9]] + 0.25)
    ((_, delta),) = OptimumSensitivity(*rod.low, **rod.options).discrepancies([(rod.z, run)])
    assert values(delta[2:10]) == pytest.approx(0.1, rel=0.3)
    near = RunResult([Function(rod.V).interpolate(s + 1e-4) for s in between], times=run.times)
    with pytest.raises(HDSAWarning, match="known only roughly"):
        rod.update((rod.z, near))


def test_a_table_of_probes_in_time(rod):
    run = rod.written(rod.z, range(0, 12, 2))
    points = np.array([[0.1], [0.5], [0.9]])
    evaluate = PointEvaluator(rod.V.mesh(), points).evaluate
    rows = [(t, x, T) for t, u in zip(run.times, run.state) for (x,), T in zip(points, evaluate(u))]
    table = pandas.DataFrame(rows, columns=["time", "x", "T"])
    assert rod.left(rod.update((rod.z, RunResult(table, times=run.times, partial=True)))) < 0.1


def test_times_that_are_missing_or_wrong(rod):
    run = rod.written(rod.z)
    for given, times, message in [
        (run, None, "Pass those as times="),
        (run.state, None, r"RunResult\(states, times="),
        (run, np.arange(5), "reads the state at 12 time"),
        (RunResult(run.state, times=1e3 * run.times), rod.options["times"], "Only 0 of its 4"),
        (RunResult(run.state, times=[1, 2]), rod.options["times"], r"4 state\(s\) for its 2"),
        (RunResult(run.state, times=[1, 3, 2, 4]), rod.options["times"], "rising numbers"),
    ]:
        with pytest.raises(HDSAError, match=message):
            update_control(*rod.low, [(rod.z, given)], times=times)


def test_an_objective_alone_corrects_a_few_numbers():
    heaters = made(Heaters)
    result = heaters.refine(heaters.number, 6)
    assert heaters.left(result.control) < 0.01 and not any(result.is_estimated)
    assert heaters.left(heaters.update(*result.runs)) < 0.01
    with pytest.warns(HDSAWarning, match=r"takes 4 runs to determine a control of 3"):
        heaters.update(*result.runs[:2])


def test_an_objective_alone_is_not_spent_on_a_field(plate):
    number = lambda z: RunResult(None, objective=plate.simulate(z)[1])  # noqa: E731
    with pytest.warns(HDSAWarning, match="takes 82 runs"):
        result = plate.refine(number, 4)
    assert len(result.runs) == 1 and error(result.control, plate.z) < 1e-6
    with pytest.warns(HDSAWarning, match="takes 82 runs"):
        suggest_control(*plate.low, result.runs)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["probes", "times", "number"])
def test_a_folder_keeps_it_whole(kind, folder):
    study = made({"probes": Plate, "times": Rod, "number": Heaters}[kind])
    simulator = getattr(study, {"probes": "probed", "times": "written", "number": "number"}[kind])
    options = {"terms": False, "check": False}
    batch = lambda controls: list(map(simulator, controls))  # noqa: E731
    first = study.refine(batch, 4, batch=2, checkpoint=folder, **options)
    again = study.refine(
        lambda z: pytest.fail("a run is repeated"), 4, checkpoint=folder, **options
    )
    Z = [f.function_space() for f in study.z] if kind == "number" else study.V
    queue = RunFolder(folder, Z, [study.V] * 12 if kind == "times" else study.V)
    assert queue.add(study.z, simulator(study.z)) == 4
    copied = study.refine(simulator, 0, runs=queue.runs()[:0:-1], **options)
    assert error(again.control, first.control, study.z) < 1e-5
    assert error(copied.control, first.control, study.z) < 1e-3
    assert study.left(first.control) < 0.5


@pytest.mark.long
def test_pressure_taps_correct_a_velocity_and_one_component_may_be_missing():
    mesh = UnitSquareMesh(5, 5)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)

    class Channel(Study):
        def control(self):
            return Function(VectorFunctionSpace(mesh, "CG", 1))

        def simulate(self, z, strength=1.0):
            w, (v, q), y = Function(W), TestFunctions(W), SpatialCoordinate(mesh)[1]
            u, p = split(w)
            F = inner(grad(u), grad(v)) - p * div(v) - q * div(u)
            F += inner(Constant(4 * strength) * u - z, v)
            solve(F * dx == 0, w, DirichletBC(W.sub(0), 0, (3, 4)))
            return w, assemble(((u[0] - 4 * y * (1 - y)) ** 2 + 1e-4 * z**2) * dx)

    channel = Channel()
    u, p = PointEvaluator(mesh, PROBES).evaluate(channel.simulate(channel.z)[0])
    along = np.c_[u[:, 0], np.full(9, np.nan)]
    z = channel.update((channel.z, RunResult([(PROBES, along), (PROBES, p)], partial=True)))
    assert channel.left(z) < 0.02
    with pytest.warns(HDSAWarning, match="seen no field that the objective reads"):
        channel.update((channel.z, RunResult([None, (PROBES, p)], partial=True)), terms=False)
