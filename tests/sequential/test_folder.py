"""Runs on disk."""

import errno
import shutil
import sys
import warnings

import h5py
import numpy as np
import pytest
from duct import Duct
from firedrake import *
from firedrake.adjoint import *
from helpers import ROOT, combine, error, generator, recording, run, values
from problems import AdvectionDiffusion
from shapes import slit_mesh, sphere

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    KroneckerPosterior,
    OptimumSensitivity,
    RunFolder,
    RunResult,
    as_function,
    refine_control,
    suggest_control,
    update_control,
)
from scripts import SCRIPTS, record, states, switched


def never(z):
    raise AssertionError("the simulator was called")


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


@pytest.mark.ranks("mixed|extruded|point_observations|numbers")
@pytest.mark.parametrize(
    "name",
    [
        "mixed",
        "discontinuous",
        "nedelec",
        "extruded",
        "point_observations",
        "submesh",
        "numbers_and_a_field",
        "time_loop_nonlinear",
    ],
)
@pytest.mark.filterwarnings("ignore:.*far from stationary")
@pytest.mark.filterwarnings("ignore:The new control may well lose")
@pytest.mark.long
def test_every_kind_of_run_comes_back_whole(name, folder):
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = record(script)
    problem = Jhat, script.controls, state
    saved = refine_control(*problem, lambda z: states(script, z, 0.5), budget=1, checkpoint=folder)
    loaded = refine_control(*problem, never, budget=1, checkpoint=folder)
    assert len(loaded.runs) == 1
    assert max(map(error, loaded.runs[0], saved.runs[0])) < 1e-13


LOOP = """
import os, signal, sys
from firedrake import CheckpointFile
from firedrake_hdsa import refine_control
from problems import AdvectionDiffusion

line, save, calls = AdvectionDiffusion(cells=30), CheckpointFile.save_function, []

def simulator(z):
    calls.append(z)
    return line.high_fidelity(z)

def save_and_die(self, *args, **kwargs):
    save(self, *args, **kwargs)
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

CheckpointFile.save_function = save_and_die
refine_control(*line.low, simulator, budget=3, checkpoint=sys.argv[1])
"""


@pytest.mark.launcher
def test_a_kill_during_a_save_then_a_resume_on_other_ranks(line, folder):
    def loop(ranks, fatal_call, check):
        return run(
            sys.executable,
            "-c",
            LOOP,
            folder,
            fatal_call,
            ranks=ranks,
            check=check,
            cwd=ROOT / "benchmarks",
        )

    assert loop(2, 3, False).returncode != 0
    assert sorted(path.name for path in folder.iterdir()) == ["run-0000", "run-0001", "unfinished"]
    loop(3, 2, True)  # one call finishes the budget, so the second never comes
    resumed = refine_control(*line.low, line.high_fidelity, budget=4, checkpoint=folder)
    straight = refine_control(*line.low, line.high_fidelity, budget=4)
    assert resumed.objectives == pytest.approx(straight.objectives, rel=1e-7)


@pytest.mark.ranks
@pytest.mark.quick
def test_format_1_opens(line, folder):
    """tests/data/format-1 was written by release 0.1.0, and must never be written again."""
    if COMM_WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data/format-1", folder / "runs")
    COMM_WORLD.Barrier()
    result = refine_control(*line.low, never, budget=2, checkpoint=folder / "runs")
    assert len(result.runs) == 2 and error(result.runs[0][0], line.low[1]) < 1e-7
    assert all(error(u, line.high_fidelity(z)) < 1e-10 for z, u in result.runs)


def fixture(name, folder):
    """Releases 0.1.0 and 0.2.0 wrote formats 1 and 2. These must never be written again."""
    if COMM_WORLD.rank == 0:
        shutil.copytree(ROOT / "tests/data" / name, folder / name)
    COMM_WORLD.Barrier()
    return folder / name


@pytest.mark.ranks
def test_waiting_controls_and_kept_outputs_of_format_1_open(line, folder):
    """Run 0 returned a Function, run 1 a table that could not be read, and 2 was only submitted."""
    path = fixture("format-1-outputs", folder)
    queue = RunFolder(path, line.Z, line.V)
    assert list(queue.pending()) == [1, 2] and values(queue.pending()[2]) == pytest.approx(1.5)

    def read(output):
        if isinstance(output, Function):
            return output
        return tuple(np.loadtxt(output, delimiter=",", skiprows=1).T)

    result = refine_control(*line.low, never, budget=2, checkpoint=path, read=read)
    assert len(result.runs) == 2 and list(queue.pending()) == [2]
    assert all(error(u, line.high_fidelity(z)) < 1e-10 for z, u in result.runs)


def test_a_loop_in_format_1_whose_control_starts_late(folder):
    """It has only the last two of the four states."""
    V, pattern = FunctionSpace(UnitIntervalMesh(8), "CG", 1), (0, 0, 1, 1)
    z = Function(V)
    with recording():
        J, u, cheap = switched(V, z, pattern, coupled=False)
        Jhat = ReducedFunctional(J, Control(z))
    optimum = update_control(Jhat, z, u, [(z, cheap)], method="reoptimize")
    path = fixture("format-1-late", folder)
    ((_, found),) = refine_control(Jhat, optimum, u, never, budget=1, checkpoint=path).runs
    assert found[:2] == [None, None]
    assert error(found[2:], switched(V, optimum, pattern, 0.1, coupled=False)[2][2:]) < 1e-7


@pytest.mark.ranks
@pytest.mark.quick
def test_a_loop_in_format_2_opens_with_its_pickled_results(line, folder):
    """Its simulator returned a RunResult with an objective and a gradient."""
    path, outputs = fixture("format-2", folder), []

    def keep(output):
        outputs.append(output)
        return output

    for read in (None, keep):
        result = refine_control(*line.low, never, budget=2, checkpoint=path, read=read)
        assert result.objectives == pytest.approx([14.750066, 14.070077], rel=1e-7)
        for z, given in result.runs:
            gradient = line.record(True, z)[0].derivative().riesz_representation("L2")
            assert error(given.state, line.high_fidelity(z)) < 1e-10
            assert error(given.gradient, gradient) < 1e-7
    assert [type(output) for output in outputs] == [RunResult, RunResult]


@pytest.mark.ranks
def test_a_shape_in_format_2_opens_with_its_waiting_run(folder):
    path, duct = fixture("format-2-shape", folder), Duct()
    queue = RunFolder(path, [duct.Z] * 2, duct.V, Jhat=duct.Jhat)
    ((low, run),) = queue.runs()
    assert values(low) == pytest.approx([0.47438192, 0.41262896])
    assert run.objective == pytest.approx(duct.true_objective(low), rel=1e-10)
    assert list(queue.pending()) == [1] and list(values(queue.pending()[1])) == [0.25, 0.125]
    options = {"budget": 1, "checkpoint": path, "read": lambda output: output}
    reread = refine_control(duct.Jhat, low, duct.u, never, **options)
    fresh = refine_control(duct.Jhat, low, duct.u, duct.simulate, budget=1)
    assert error(run.state, fresh.runs[0][1]) < 1e-10
    assert error(reread.runs[0][1].state, fresh.runs[0][1]) < 1e-10
    assert queue.add(1, duct.simulate([0.25, 0.125])) == 1 and not queue.pending()


def test_bad_folders_are_refused_before_any_run(line, folder):
    def refused(message, path=folder, problem=line):
        with pytest.raises(HDSAError, match=message):
            refine_control(*problem.low, never, budget=3, checkpoint=path)

    refine_control(*line.low, line.high_fidelity, budget=1, checkpoint=folder)
    part = folder / "run-0000/part-0.h5"
    refused("writable folder", part)
    refused("another problem", problem=AdvectionDiffusion(cells=20))
    with h5py.File(part, "r+") as file:
        file.attrs["firedrake_hdsa_format"] = 4
    refused("format 4.*Upgrade")
    part.write_bytes(part.read_bytes()[:1000])
    refused("cannot be read")


@pytest.mark.ranks
def test_the_loop_and_samples_on_another_communicator(folder):
    """Only some of the ranks take part, so any use of COMM_WORLD would hang."""
    comm = COMM_WORLD.Split(int(COMM_WORLD.rank == COMM_WORLD.size - 1))
    if COMM_WORLD.rank < max(1, COMM_WORLD.size - 1):
        line = AdvectionDiffusion(cells=30, comm=comm)
        refine_control(*line.low, line.high_fidelity, budget=2, checkpoint=folder, progress=True)
        runs = refine_control(*line.low, never, budget=2, checkpoint=folder).runs
        sensitivity = OptimumSensitivity(*line.low)
        data = sensitivity.discrepancies(runs)
        options = {"control_epsilon": 0.01, "rescale": True, "robin": True}
        posterior = KroneckerPosterior(
            DiscrepancyPrior.from_data(line.low[1], data, **options), data
        )
        assert error(posterior.sample(generator(1, comm))(data[1][0]), data[1][1]) < 1e-2
        samples = np.array(
            list(map(values, sensitivity.sample(posterior, 30, rng=generator(0, comm))))
        )
        offset = samples.mean(axis=0) - values(sensitivity.update(posterior))
        assert (abs(offset) < samples.std(axis=0)).all()
    COMM_WORLD.Barrier()


def cubed_sphere(comm):
    mesh = UnitCubedSphereMesh(1, degree=2, comm=comm)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


MESHES = {
    "slit": (lambda comm: slit_mesh(6, 0.0, comm), "CG", 2),
    "H(div) on a sphere": (lambda comm: sphere(1, comm), "RT", 1),
    "H(div) on curved cells": (cubed_sphere, "RTCF", 1),
    "periodic": (lambda comm: PeriodicUnitSquareMesh(4, 4, comm=comm), "CG", 1),
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", MESHES)
def test_runs_come_back_on_a_mesh_that_is_numbered_otherwise(name, folder):
    """Written by one rank with no reordering, and read by all."""
    make, *element = MESHES[name]

    def field(comm):
        V = FunctionSpace(make(comm), *element)
        x, v = SpatialCoordinate(V.mesh()), TestFunction(V)
        rough = conditional(x[0] > 0.5, 1.0, -1.0) + x[1] ** 2
        rough = rough * as_vector([-x[1], x[0], 1]) if V.value_shape else rough
        solve(
            inner(TrialFunction(V), v) * dx(degree=6) == inner(rough, v) * dx(degree=6),
            u := Function(V),
        )
        return u

    if COMM_WORLD.rank == 0:
        parameters["reorder_meshes"] = False
        try:
            u = field(COMM_SELF)
        finally:
            parameters["reorder_meshes"] = True
        RunFolder(folder, u.function_space(), u.function_space()).add(u, combine((2, u)))
    COMM_WORLD.Barrier()
    u = field(COMM_WORLD)
    ((control, state),) = RunFolder(folder, u.function_space(), u.function_space()).runs()
    assert error(control, u) < 1e-12 and error(state, combine((2, u))) < 1e-12


@pytest.mark.ranks
def test_a_folder_of_another_mesh_or_space_is_refused_by_name(folder):
    def space(width, *element):
        return FunctionSpace(IntervalMesh(4 // element[-1], width), *element)

    V = space(1.0, "CG", 1)
    RunFolder(folder, V, V).add(Function(V), Function(V))
    for Z, W, message in [
        (space(0.5, "CG", 1), V, "control_0 is on another mesh"),
        (V, space(1.0, "CG", 2), "state_0 has the element Lagrange 1"),
        (V, space(1.0, "DG", 1), "state_0 has 5 unknowns there, and 8 here"),
    ]:
        with pytest.raises(HDSAError, match=f"another problem: {message}"):
            RunFolder(folder, Z, W).add(Function(Z), Function(W))


def test_a_changed_cheap_model_reuses_the_runs(line, folder):
    runs = refine_control(*line.low, line.high_fidelity, budget=2, checkpoint=folder).runs
    other = AdvectionDiffusion(source=90.0, cells=30)
    result = refine_control(*other.low, never, budget=2, checkpoint=folder)
    assert result.objectives == pytest.approx([line.true_objective(z) for z, _ in runs], rel=1e-12)


def columns(line, z):
    x = values(line.V.mesh().coordinates)
    return {"x": x, "u": values(line.high_fidelity(z)), "pressure": 0 * x}


@pytest.mark.ranks
@pytest.mark.quick
def test_an_output_that_cannot_be_read_is_kept_and_counts_later(line, folder):
    with pytest.raises(HDSAError, match=r"'u', 'pressure'.*kept in .*waiting-0000.output.*read="):
        refine_control(*line.low, lambda z: columns(line, z), budget=3, checkpoint=folder)
    with pytest.raises(HDSAError, match="no field 'T'.*delete"):
        wrong = {"read": lambda table: as_function(line.V, table, name="T")}
        refine_control(*line.low, never, budget=3, checkpoint=folder, **wrong)
    calls = []
    result = refine_control(
        *line.low,
        lambda z: calls.append(z) or columns(line, z),
        budget=3,
        checkpoint=folder,
        read=lambda table: as_function(line.V, table, name="u"),
    )
    straight = refine_control(*line.low, line.high_fidelity, budget=3)
    assert len(calls) == 2 and result.objectives == pytest.approx(straight.objectives, rel=1e-9)
    assert sorted(path.name for path in folder.iterdir()) == [f"run-000{k}" for k in range(3)]


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["Function", "file"])
def test_a_corrected_reading_applies_to_a_run_that_was_taken_wrongly(line, folder, kind):
    path = folder / "result.h5"

    def in_kelvin(z):
        u = Function(line.V, name="u").assign(line.high_fidelity(z) + 273.15)
        with CheckpointFile(str(path), "w") as file:
            file.save_function(u)
        return u if kind == "Function" else path

    def in_celsius(output):
        return Function(line.V).assign(as_function(line.V, output) - 273.15)

    options = {"budget": 1, "checkpoint": folder / "runs"}
    with pytest.warns(HDSAWarning, match="kelvin"):
        refine_control(*line.low, in_kelvin, **options)
    in_kelvin(Function(line.Z))  # the next job overwrites the file
    result = refine_control(*line.low, never, read=in_celsius, **options)
    assert error(result.runs[0][1], line.first_run[1]) < 1e-12


def test_a_run_that_failed_for_good_is_made_again(line, folder):
    with pytest.raises(HDSAError, match="NaN"):
        refine_control(*line.low, lambda z: combine((np.nan, z)), budget=1, checkpoint=folder)
    with pytest.warns(HDSAWarning, match="still cannot be read"):
        result = refine_control(*line.low, line.high_fidelity, budget=1, checkpoint=folder)
    assert error(result.runs[0][1], line.first_run[1]) == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", HDSAWarning)
        assert len(refine_control(*line.low, never, budget=1, checkpoint=folder).runs) == 1


@pytest.mark.ranks
def test_a_second_loop_is_refused_but_a_queue_may_add(line, folder):
    other = combine((1.1, line.low[1]))

    def simulator(z):
        with pytest.raises(HDSAError, match="Another job"):
            refine_control(*line.low, never, budget=3, checkpoint=folder)
        RunFolder(folder, line.Z, line.V).add(other, line.high_fidelity(other))
        return line.high_fidelity(z)

    refine_control(*line.low, simulator, budget=1, checkpoint=folder)
    runs = refine_control(*line.low, never, budget=2, checkpoint=folder).runs
    assert [error(z, c) for (z, _), c in zip(runs, (other, line.low[1]))] == [0, 0]


def test_two_jobs_that_finish_together_both_keep_their_runs(line, folder, monkeypatch):
    """The second takes the number that the first has chosen, just before the first uses it."""
    controls, rename = [combine((t, line.low[1])) for t in (1, 2)], type(folder).rename

    def overtaken(path, target):
        monkeypatch.undo()
        RunFolder(folder, line.Z, line.V).add(controls[1], controls[1])
        return rename(path, target)

    monkeypatch.setattr(type(folder), "rename", overtaken)
    assert RunFolder(folder, line.Z, line.V).add(controls[0], controls[0]) == 1
    runs = RunFolder(folder, line.Z, line.V).runs()
    assert [error(z, c) for (z, _), c in zip(runs, controls[::-1])] == [0, 0]


def from_left(function):
    """Its values along the line. Two equal meshes may be shared out differently among the ranks."""
    V = function.function_space()
    (x,) = SpatialCoordinate(V.mesh())
    return values(function)[np.argsort(values(Function(V).interpolate(x)))]


@pytest.mark.ranks
def test_a_queue_from_separate_scripts(line, folder):
    def script():
        problem = AdvectionDiffusion(cells=30)
        return problem, RunFolder(folder, problem.Z, problem.V)

    problem, queue = script()
    assert [queue.submit(z) for z in suggest_control(*problem.low, queue.runs(), count=2)] == [0, 1]
    for number in (1, 0):
        problem, queue = script()
        assert queue.add(number, problem.high_fidelity(queue.pending()[number])) == number
    problem, queue = script()
    batch = refine_control(
        *line.low, lambda zs: list(map(line.high_fidelity, zs)), budget=2, batch=2
    )
    assert not queue.pending()
    found = suggest_control(*problem.low, queue.runs())
    expected = suggest_control(*line.low, batch.runs)
    assert error(from_left(found), from_left(expected)) < 1e-9
    doubled = combine((2, queue.runs()[0][1]))
    assert queue.add(0, doubled) == 0 and error(queue.runs()[0][1], doubled) < 1e-12
    with pytest.raises(HDSAError, match="no control with the number 7"):
        queue.add(7, Function(problem.V))


@pytest.mark.parametrize("locks", ["raise", "are not shared"])
def test_a_file_system_without_locks_loses_no_run(line, folder, locks, monkeypatch):
    """While one loop runs its simulator, a second loop and a queue use the same folder."""

    def flock(*_):
        if locks == "raise":
            raise OSError(errno.ENOLCK, "No locks available")

    def simulator(z):
        refine_control(*line.low, line.high_fidelity, budget=2, checkpoint=folder)
        queue.add(other, line.high_fidelity(other))
        return line.high_fidelity(z)

    monkeypatch.setattr("fcntl.flock", flock)
    queue, other = RunFolder(folder, line.Z, line.V), combine((0.5, line.low[1]))
    refine_control(*line.low, simulator, budget=1, checkpoint=folder)
    assert len(queue.runs()) == 4 and not queue.pending()
    assert all(error(u, line.high_fidelity(z)) < 1e-10 for z, u in queue.runs())


def test_jobs_that_see_an_old_listing_share_no_number(line, folder, monkeypatch):
    """A network file system may show a folder as it was a minute ago."""
    queue, (z, u) = RunFolder(folder, line.Z, line.V), line.first_run
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.glob", stale_glob(type(folder).glob))
        numbers = [queue.add(z, u), queue.submit(combine((2, z))), queue.add(z, u)]
    assert numbers == [0, 1, 2] and len(queue.runs()) == 2 and list(queue.pending()) == [1]


def stale_glob(glob):
    return lambda path, pattern, **k: [] if pattern.endswith("-*") else glob(path, pattern, **k)
