"""Runs on disk."""

import shutil
import sys

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import ROOT, error, generator, run, values
from problems import AdvectionDiffusion

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    KroneckerPosterior,
    OptimumSensitivity,
    refine_control,
)
from scripts import SCRIPTS, record, states


def never(z):
    raise AssertionError("the simulator was called")


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


@pytest.mark.ranks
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
def test_every_kind_of_run_comes_back_whole(name, folder):
    script = SCRIPTS[name](COMM_WORLD)
    Jhat, state = record(script)
    problem = Jhat, script.controls, state
    saved = refine_control(*problem, lambda z: states(script, z, 0.5), budget=1, checkpoint=folder)
    loaded = refine_control(*problem, never, budget=1, checkpoint=folder)
    assert len(loaded.runs) == 1
    assert max(map(error, loaded.runs[0], saved.runs[0])) < 1e-11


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


def test_bad_folders_are_refused_before_any_run(line, folder):
    def refused(message, path=folder, problem=line):
        with pytest.raises(HDSAError, match=message):
            refine_control(*problem.low, never, budget=3, checkpoint=path)

    refine_control(*line.low, line.high_fidelity, budget=1, checkpoint=folder)
    part = folder / "run-0000/part-0.h5"
    refused("writable folder", part)
    refused("another problem", problem=AdvectionDiffusion(cells=20))
    with h5py.File(part, "r+") as file:
        file.attrs["firedrake_hdsa_format"] = 2
    refused("format 2.*Upgrade")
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
