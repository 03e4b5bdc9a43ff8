"""A bad argument is refused with its cause, on all ranks."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, recording

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAError,
    HDSAWarning,
    KroneckerPosterior,
    OptimumSensitivity,
    refine_control,
    update_control,
)
from scripts import linear, square, tracking, wave


@pytest.fixture(scope="module")
def V():
    return square(COMM_WORLD)[1]


@pytest.fixture(scope="module")
def good(V):
    z = wave(V)
    with recording():
        u = linear(V, z, 0.0, DirichletBC(V, 0, 1))
        Jhat = ReducedFunctional(tracking(u, z), Control(z))
    optimum = update_control(Jhat, z, u, [(z, u)], method="reoptimize")
    runs = [(optimum, linear(V, optimum, 1.0, DirichletBC(V, 0, 1)))]
    return {"Jhat": Jhat, "optimum": optimum, "state": u, "runs": runs}


def spoiled(f, value=np.nan):
    """Wrong on the last rank alone."""
    f = f.copy(deepcopy=True)
    f.dat.data[: int(f.comm.rank == f.comm.size - 1)] = value
    return f


def other(V):
    return Function(VectorFunctionSpace(V.mesh(), "CG", 1))


ARGUMENTS = {
    "no runs": (lambda V, z, u: {"runs": []}, "at least one run"),
    "a bare pair": (lambda V, z, u: {"runs": (z, u)}, "list of pairs"),
    "no list": (lambda V, z, u: {"runs": None}, "list of pairs"),
    "state shape": (lambda V, z, u: {"runs": [(z, other(V))]}, "run 0.*shape"),
    "state array": (lambda V, z, u: {"runs": [(z, np.zeros(25))]}, "points, values"),
    "state missing": (lambda V, z, u: {"runs": [(z, None)]}, "which the objective reads"),
    "control space": (lambda V, z, u: {"runs": [(other(V), u)]}, "wrong space"),
    "control count": (lambda V, z, u: {"runs": [([z, z], u)]}, "2 item.*1 are needed"),
    "NaN state": (lambda V, z, u: {"runs": [(z, spoiled(u))]}, "run 0.*1 NaN"),
    "infinite control": (lambda V, z, u: {"runs": [(spoiled(z, np.inf), u)]}, "infinite"),
    "NaN optimum": (lambda V, z, u: {"optimum": spoiled(z)}, "optimum has 1 NaN"),
    "optimum space": (lambda V, z, u: {"optimum": other(V)}, "optimum is in the wrong space"),
    "untaped state": (lambda V, z, u: {"state": u}, "not on the tape"),
    "state expression": (lambda V, z, u: {"state": 2 * u}, "must be a Function"),
    "no state": (lambda V, z, u: {"state": []}, "state is empty"),
    "alpha": (lambda V, z, u: {"alpha": 0.0}, "alpha must be a finite, positive"),
    "noise": (lambda V, z, u: {"noise": "H1"}, "'L2' or 'nodal'"),
    "method": (lambda V, z, u: {"method": "newton"}, "'linear' or 'reoptimize'"),
    "crossed bounds": (lambda V, z, u: {"bounds": (1, spoiled(z, -5))}, "above its upper"),
    "bounds format": (lambda V, z, u: {"bounds": [0, 1, 2]}, r"\[lower, upper\]"),
    "constraints": (lambda V, z, u: {"constraints": {"type": "eq"}}, "EqualityConstraint"),
    "rank": (lambda V, z, u: {"rank": 0}, "rank must be"),
    "rank and bounds": (lambda V, z, u: {"rank": 2, "bounds": (-9, 9)}, "rank cannot"),
    "memory": (lambda V, z, u: {"memory": -1}, "memory must be"),
    "not a functional": (lambda V, z, u: {"Jhat": print}, "must be a ReducedFunctional"),
    "prior space": (
        lambda V, z, u: {
            "prior": DiscrepancyPrior(other(V).function_space(), z, gamma=1, epsilon=1, zeta=1)
        },
        "wrong space",
    ),
}


@pytest.mark.ranks("NaN|infinite|crossed")
@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.quick
def test_bad_arguments(good, V, name):
    change, message = ARGUMENTS[name]
    with pytest.raises(HDSAError, match=message):
        update_control(**{**good, **change(V, *good["runs"][0])})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gamma", 0),
        ("gamma", [1, 2]),
        ("epsilon", -1),
        ("epsilon", np.nan),
        ("zeta", 0),
        ("zeta", np.inf),
        ("control_epsilon", -1),
        ("correlation_time", 0),
        ("times", [0.0]),
    ],
)
def test_bad_hyperparameters(V, name, value):
    with pytest.raises(HDSAError, match=name):
        DiscrepancyPrior(V, wave(V), **{"gamma": 1, "epsilon": 1, "zeta": 1, name: value})


def test_spaces_without_a_mass_matrix_or_white_noise(V):
    settings = {"gamma": 1, "epsilon": 1, "zeta": 1}
    with pytest.raises(HDSAError, match="no mass matrix"):
        DiscrepancyPrior(FunctionSpace(V.mesh(), "HDiv Trace", 0), wave(V), **settings)
    with pytest.raises(HDSAError, match="point values"):
        DiscrepancyPrior(FunctionSpace(V.mesh(), "RT", 1), wave(V), rescale=True, **settings)
    hexahedra = FunctionSpace(UnitCubeMesh(2, 2, 2, hexahedral=True), "Q", 1)
    with pytest.raises(HDSAError, match="white noise"):
        DiscrepancyPrior(hexahedra, wave(V), **settings).sample()


@pytest.mark.ranks
def test_warnings_and_their_switch(good, V):
    (z, u), far = good["runs"][0], combine((3, good["optimum"]))
    cases = {
        "far from stationary": {
            "optimum": far,
            "runs": [(far, linear(V, far, 0.1, DirichletBC(V, 0, 1)))],
        },
        "fits the runs badly": {"alpha": 1e3},
        "run . is off": {"runs": [(z, u), (z, combine((2, u)))]},
    }
    for message, change in cases.items():
        with pytest.warns(HDSAWarning, match=message):
            update_control(**{**good, **change})
        update_control(**{**good, **change}, check=False)


def test_samples_of_the_optimum_need_a_root_of_the_metric(good, V):
    sensitivity = OptimumSensitivity(good["Jhat"], good["optimum"], good["state"])
    discrepancies = sensitivity.discrepancies(good["runs"])
    prior = DiscrepancyPrior.from_data(good["optimum"], discrepancies, metric=sensitivity.hessian)
    with pytest.raises(HDSAError, match="square root"):
        sensitivity.sample(KroneckerPosterior(prior, discrepancies), 1)


def test_a_warning_points_at_the_callers_line(good):
    sensitivity = OptimumSensitivity(good["Jhat"], good["optimum"], good["state"])
    data = sensitivity.discrepancies(good["runs"])
    posterior = KroneckerPosterior(
        DiscrepancyPrior.from_data(good["optimum"], data), data, alpha=1e3
    )
    calls = [
        lambda: update_control(**good, alpha=1e3),
        lambda: sensitivity.update(posterior),
        lambda: refine_control(**good, high_fidelity=lambda z: 1 / 0, budget=1),
    ]
    for call in calls:
        with pytest.warns(HDSAWarning) as caught:
            call()
        places = {(w.filename, w.lineno) for w in caught if w.category is HDSAWarning}
        assert places == {(__file__, call.__code__.co_firstlineno)}
