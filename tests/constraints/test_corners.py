"""Seeded problems in a few numbers, with corners and degenerate ones, against a dense solver.

The cheap problem is quadratic and the discrepancy constant, so both methods must give the expensive
model's own optimum. Usage: test_corners.py FIRST LAST, for other seeds.
"""

import itertools
import sys
import warnings
from functools import cache

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import recording, values
from oracle import offset_alone
from pyadjoint import EqualityConstraint

from firedrake_hdsa import HDSAError, HDSAWarning, update_control

KINDS = "random", "corner", "degenerate", "weakly active", "repeated"


@cache
def space():
    return FunctionSpace(UnitIntervalMesh(2), "CG", 1)


def field(array):
    """In pyadjoint's order, which is that of `values`."""
    f = Function(space())
    with f.dat.vec_wo as vec:
        vec.array[:] = array[slice(*vec.getOwnershipRange())]
    return f


def dense_minimum(H, gradient, rows, limits, equalities):
    """min ½ zᵀHz + gradient·z with rows z ≤ limits: the best feasible point of all the faces."""
    best = np.inf, None
    for count in range(len(H) + 1):
        for face in map(list, itertools.combinations(range(len(rows)), count)):
            C = rows[face]
            if count and np.linalg.matrix_rank(C, 1e-9) < count:
                continue
            system = np.block([[H, C.T], [C, np.zeros((count, count))]])
            z = np.linalg.solve(system, np.r_[-gradient, limits[face]])[: len(H)]
            excess = rows @ z - limits
            if excess.max() < 1e-10 and np.abs(excess[equalities]).max(initial=0) < 1e-10:
                best = min(best, (z @ H @ z / 2 + gradient @ z, z), key=lambda pair: pair[0])
    return best[1]


def linear(kind, row, limit):
    class Linear(kind):
        def function(self, z):
            return [limit - row @ z]

        def jacobian(self, z):
            return [-row]

    return Linear()


def problem(seed):
    """The optimum is chosen first, with what is active there, and the target to suit."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % 5]
    optimum = rng.uniform(0.2, 0.8, 3) * (rng.random() > 0.1)
    on_bound = (rng.random(3) < 0.35) | (optimum == 0)
    optimum[on_bound] = rng.integers(0, 1 + optimum.any(), 3)[on_bound]
    free = 3 - on_bound.sum()
    active = {"random": rng.integers(0, 3), "corner": free}.get(kind, free + rng.integers(1, 3))
    rows = rng.normal(size=(active + 1, 3))
    rows *= -np.sign(rows @ (0.5 + rng.normal(size=3) / 10 - optimum))[:, None]  # leaves room
    if kind == "repeated":
        rows[1] = rows[0]
    limits = rows @ optimum + np.r_[np.zeros(active), rng.uniform(0.02, 0.3)]
    equalities = np.arange(active + 1) < (active > 0 and rng.random() < 0.2)
    forces = rng.uniform(0.02, 1, active + 3) * 10 ** rng.uniform(-1.5, 0.5)
    if kind == "weakly active":
        forces *= rng.random(active + 3) < 0.5
    normals = np.vstack([rows[:active], np.diag(on_bound * (2 * optimum - 1))])
    return optimum, -forces @ normals, rows, limits, equalities, rng


def error_of(seed, method):
    optimum, gradient, rows, limits, equalities, rng = problem(seed)
    V = space()
    weight = rng.uniform(0.3, 3, 3)
    v = TestFunction(V)
    M = np.array([values(assemble(field(e) * v * dx)) for e in np.eye(3)])
    target = weight * optimum - np.linalg.solve(M, gradient / weight)
    shift = rng.normal(size=3) * 10 ** rng.uniform(-2, 1)
    z, scale, data = field(np.full(3, 0.5)), field(weight), field(target)
    with recording():
        u = Function(V).interpolate(scale * z)
        Jhat = ReducedFunctional(assemble((u - data) ** 2 / 2 * dx), Control(z))
    units = 10 ** rng.uniform(-3, 3, len(rows))
    constraints = [
        linear(EqualityConstraint if equal else InequalityConstraint, unit * row, unit * limit)
        for row, limit, equal, unit in zip(rows, limits, equalities, units)
    ]
    expected = dense_minimum(
        weight[:, None] * M * weight,
        weight * (M @ (shift - target)),
        np.vstack([rows, -np.eye(3), np.eye(3)]),
        np.r_[limits, np.zeros(3), np.ones(3)],
        np.r_[equalities, np.zeros(6, bool)],
    )
    z_low = field(optimum)
    options = {"prior": offset_alone(V, z_low), "alpha": 1e-24, "method": method}
    runs = [(z_low, field(weight * optimum + shift))]
    with warnings.catch_warnings():
        warnings.simplefilter("error", HDSAWarning)
        # The shifts are made up, and as large as the state.
        warnings.filterwarnings("ignore", "The state of run|The linear update|The discrepancy is")
        found = update_control(
            Jhat, z_low, u, runs, bounds=(0, 1), constraints=constraints, **options
        )
    return np.abs(values(found) - expected).max()


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
@pytest.mark.parametrize("seed", range(15))
def test_against_a_dense_solver(seed, method):
    assert error_of(seed, method) < 1e-6


@pytest.mark.ranks
def test_a_corner_on_several_ranks():
    assert error_of(1, "linear") < 1e-6


if __name__ == "__main__":
    errors = []
    for seed, method in itertools.product(range(*map(int, sys.argv[1:])), ["linear", "reoptimize"]):
        try:
            errors.append(error_of(seed, method))
            finding = errors[-1] > 1e-6 and f"off by {errors[-1]:.1e}"
        except (HDSAError, HDSAWarning) as failure:
            finding = repr(failure)
        if finding:
            print(seed, KINDS[seed % 5], method, finding, flush=True)
    print(f"{len(errors)} results: median error {np.median(errors):.1e}, worst {max(errors):.1e}")
