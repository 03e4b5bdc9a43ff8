"""Runs that the user had already, none of them at the cheap optimum."""

import numpy as np
import pytest
from firedrake import *
from problems import AdvectionDiffusion

from firedrake_hdsa import update_control


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_gains(line, seed):
    rng, (x,) = np.random.default_rng(seed), SpatialCoordinate(line.Z.mesh())

    def control():
        factors = map(Constant, [rng.uniform(1, 2), *rng.normal(0, 0.5, 3)])
        return Function(line.Z).interpolate(sum(a * cos(k * pi * x) for k, a in enumerate(factors)))

    runs = [(z, line.high_fidelity(z)) for z in (control() for _ in range(1 + seed // 2))]
    assert line.gap_closed(update_control(*line.low, runs)) > 0.5
