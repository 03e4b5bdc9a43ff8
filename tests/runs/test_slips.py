"""Runs that are valid data, but not what the user meant."""

import numpy as np
import pytest
from firedrake import *
from helpers import combine, values
from problems import AdvectionDiffusion

from firedrake_hdsa import HDSAWarning, OptimumSensitivity

pytestmark = [pytest.mark.ranks, pytest.mark.quick]


@pytest.fixture(scope="module")
def line():
    problem = AdvectionDiffusion(cells=30)
    return (
        OptimumSensitivity(*problem.low),
        *problem.first_run,
        values(problem.V.mesh().coordinates),
    )


SLIPS = {
    "extent is 1e.03 times.*mm": lambda z, u, x: (z, (1000 * x, u)),
    "kelvin": lambda z, u, x: (z, (x, u + 273.15)),
    "off by about 1.013e.05.*offset": lambda z, u, x: (z, (x, u + 101300)),
    "990 times the cheap state.*units": lambda z, u, x: (z, (x, 1000 * u)),
    "0.0099 times the cheap state.*units": lambda z, u, x: (z, (x, u / 100)),
    "other sign": lambda z, u, x: (z, (x, -u)),
    "is zero": lambda z, u, x: (z, (x, 0 * u)),
    "Repeated points.*their mean": lambda z, u, x: (z, (np.r_[x, x[3]], np.r_[u, 0.5 * u[3]])),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(line, message):
    sensitivity, z, u, x = line
    with pytest.warns(HDSAWarning, match=message):
        sensitivity.discrepancies([SLIPS[message](z, values(u), x)])


def test_a_mesh_in_other_units_and_a_swapped_run(line):
    sensitivity, z, u, _ = line
    in_mm = Function(FunctionSpace(IntervalMesh(30, 1000.0), "CG", 1)).assign(45.0)
    for run, message in [((z, in_mm), "extent"), ((u, z), "swapped")]:
        with pytest.warns(HDSAWarning, match=message):
            sensitivity.discrepancies([run])


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_a_discrepancy_of_half_the_state_is_quiet(line, factor):
    sensitivity, z, u, x = line
    twice = np.r_[x, x], factor * np.r_[values(u), values(u)]
    ((_, found),) = sensitivity.discrepancies([(z, twice)])
    ((_, expected),) = sensitivity.discrepancies([(z, combine((factor, u)))])
    assert errornorm(found, expected) < 1e-12 and 0.4 < norm(found) / norm(u) < 0.6
