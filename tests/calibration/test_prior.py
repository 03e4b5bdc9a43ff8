"""The prior on each kind of space, its options, and the values chosen from data."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from helpers import (
    dense,
    error,
    function,
    generator,
    mass_and_stiffness,
    recording,
    values,
)
from oracle import assert_covariance

from firedrake_hdsa import DiscrepancyPrior, HDSAError, KroneckerPosterior, update_control


def origin(V):
    return Function(FunctionSpace(V.mesh().unique(), "DG", 0))


def smoothed(V, data, alpha, noise="L2", **settings):
    z = origin(V[0] if isinstance(V, list) else V)
    prior = DiscrepancyPrior(V, z, **{"gamma": 1, "zeta": 1, **settings})
    posterior = KroneckerPosterior(prior, [(z, data)], alpha=alpha, noise=noise)
    return posterior.mean(z), posterior


def covariance(V, gamma, epsilon, robin=False):
    M, K = mass_and_stiffness(V)
    D = (
        epsilon * K
        + M
        + robin * np.sqrt(epsilon) / 1.42 * dense(inner(TrialFunction(V), TestFunction(V)) * ds)
    )
    return np.linalg.solve(D, np.linalg.solve(D, M).T) / gamma**2


@pytest.mark.long
@pytest.mark.parametrize("robin", [False, True])
def test_mixed_space_with_values_for_each_field(robin):
    mesh = UnitSquareMesh(1, 1)
    W = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1)
    settings = {"gamma": [0.5, 2.0], "epsilon": [0.1, 0.4], "robin": robin}
    C, M = np.zeros((12, 12)), mass_and_stiffness(W)[0]
    C[:8, :8] = covariance(W[0].collapse(), 0.5, 0.1, robin)
    C[8:, 8:] = covariance(W[1].collapse(), 2.0, 0.4, robin)
    y, noise = np.sin(np.arange(12)), np.repeat([0.1, 0.02], [8, 4]) * np.linalg.inv(M)
    mean, posterior = smoothed(W, function(W, y), [0.1, 0.02], **settings)
    assert error(mean, C @ np.linalg.solve(C + noise, y)) < 1e-7
    rng, z = generator(0), origin(W[1])
    assert_covariance(np.array([values(posterior.prior.sample(rng)(z)) for _ in range(500)]), 0, C)


@pytest.mark.quick
def test_correlation_in_time():
    V, times = FunctionSpace(UnitIntervalMesh(2), "CG", 1), np.array([0.0, 0.3, 1.0])
    T, y = np.exp(-abs(times[:, None] - times) / 0.8), np.cos(np.arange(9.0))
    C, noise = (
        np.kron(T, covariance(V, 1, 0.1)),
        0.2 * np.kron(np.eye(3), np.linalg.inv(mass_and_stiffness(V)[0])),
    )
    settings, data = (
        {"epsilon": 0.1, "times": times, "correlation_time": 0.8},
        [function(V, p) for p in y.reshape(3, 3)],
    )
    mean, posterior = smoothed([V] * 3, data, 0.2, **settings)
    gain, rng = C @ np.linalg.inv(C + noise), generator(0)
    assert error(mean, gain @ y) < 1e-7
    samples = np.array([values(posterior.sample(rng)(origin(V))) for _ in range(400)])
    assert_covariance(samples, gain @ y, C - gain @ C)
    chosen = DiscrepancyPrior.from_data(origin(V), [(origin(V), data)], correlation_time=2)
    assert len(set(chosen.gamma)) == len(set(chosen.epsilon)) == 1
    with pytest.raises(HDSAError, match="same at every time step"):
        smoothed([V] * 3, data, 0.2, gamma=[1, 2, 3], **settings)


def test_rescaling_evens_out_the_variance():
    V, rng = FunctionSpace(UnitIntervalMesh(10), "CG", 1), generator(4)
    uneven = np.diag(covariance(V, 2, 0.02))
    prior = DiscrepancyPrior(V, origin(V), gamma=2, epsilon=0.02, zeta=1, rescale=True)
    samples = np.array([values(prior.sample(rng)(origin(V))) for _ in range(1000)])
    variance = (samples**2).mean(axis=0)
    assert uneven.max() / uneven.min() > 1.9
    assert abs(np.log(4 * variance)).max() < 0.4 and variance.max() / variance.min() < 1.6
    # The mean is that of a Gaussian with the samples' covariance.
    y, C = np.linspace(1, 2, 11), samples.T @ samples / 1000
    mean = smoothed(V, function(V, y), 1.0, "nodal", gamma=2, epsilon=0.02, rescale=True)[0]
    assert error(mean, C @ np.linalg.solve(C + np.eye(11), y)) < 0.08


ELEMENTS = {
    "CG": lambda mesh: FunctionSpace(mesh, "CG", 1),
    "DG0": lambda mesh: FunctionSpace(mesh, "DG", 0),
    "DG1": lambda mesh: FunctionSpace(mesh, "DQ", 1),
    "RT": lambda mesh: FunctionSpace(mesh, "RTCF", 1),
    "Nedelec": lambda mesh: FunctionSpace(mesh, "RTCE", 1),
    "extruded": lambda _: FunctionSpace(ExtrudedMesh(UnitIntervalMesh(16), 16), "DG", 0),
}


@pytest.mark.ranks("DG0|RT|extruded")
@pytest.mark.parametrize("name", ELEMENTS)
def test_every_element_is_smoothed_like_the_continuous_field(name):
    V = ELEMENTS[name](UnitSquareMesh(16, 16, quadrilateral=True))
    x, y = SpatialCoordinate(V.mesh())
    mode = cos(pi * x) * cos(pi * y)
    data = Function(V).interpolate(as_vector([mode, mode]) if V.value_shape else mode)
    mean, posterior = smoothed(V, data, 1.0, epsilon=0.05)
    kept = assemble(inner(mean, data) * dx) / assemble(inner(data, data) * dx)
    assert 0.15 < kept < 0.23  # 1 / (1 + (1 + 2 π² ε)²) = 0.202; without smoothing 0.5
    draws = [posterior.prior.sample(generator(seed))(origin(V)) for seed in range(30)]
    trace = np.mean([assemble(inner(draw, draw) * dx) for draw in draws]) / V.value_size
    assert 2 < trace < 4.2  # the sum of (1 + ε π² (j² + k²))⁻² is 3.0


@pytest.mark.parametrize("noise", ["L2", "nodal"])
def test_multigrid_iterations_do_not_grow_with_the_mesh(noise):
    outer, inner_steps = [], []
    for n in (32, 128):
        V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        data, alpha = generator(0).standard_normal(V), 0.01 * (n**2 if noise == "nodal" else 1)
        multigrid = {"ksp_type": "cg", "pc_type": "gamg"}
        PETSc.Log.begin()
        before = PETSc.Log.Event("PCApply").getPerfInfo()["count"]
        mean, posterior = smoothed(V, data, alpha, noise, epsilon=0.05, solver_parameters=multigrid)
        inner_steps.append(PETSc.Log.Event("PCApply").getPerfInfo()["count"] - before)
        outer.append(posterior.steps)
        assert error(mean, smoothed(V, data, alpha, noise, epsilon=0.05)[0]) < 1e-6
    assert max(outer) <= 20 and outer[1] <= outer[0] + 2 and inner_steps[1] < 1.4 * inner_steps[0]


def default_step(n, dimension, state_unit=1.0, control_unit=1.0, method="linear"):
    """The step's moments, for two runs of which neither is at the optimum, which is one."""
    mesh = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dimension - 1](*[n] * dimension)
    V, x = FunctionSpace(mesh, "CG", 2 if dimension == 1 else 1), SpatialCoordinate(mesh)
    su, cu, w, v = Constant(state_unit), Constant(control_unit), TrialFunction(V), TestFunction(V)

    def state(z, reaction):
        u = Function(V)
        solve(
            (inner(grad(w), grad(v)) + (1 + Constant(reaction) * x[0]) * w * v) * dx
            == su * z / cu * v * dx,
            u,
        )
        return u

    z = Function(V).assign(cu)
    with recording():
        u = state(z, 0)
        Jhat = ReducedFunctional(
            assemble(((u / su - 2) ** 2 + 0.1 * (z / cu + 9) ** 2) * dx), Control(z)
        )
    controls = [Function(V).interpolate(cu * (1 + Constant(k) * x[0] ** 2)) for k in (0.0, -0.4)]
    new = update_control(Jhat, z, u, [(c, state(c, 0.4)) for c in controls], method=method)
    return np.array([assemble((new - z) / cu * x[0] ** Constant(k) * dx) for k in (0, 2)])


@pytest.mark.long
@pytest.mark.parametrize(("dimension", "n"), [(1, 8), (2, 8), (3, 6)])
def test_the_default_step_does_not_depend_on_the_mesh(dimension, n):
    assert error(default_step(n, dimension), default_step(4 * n, dimension)) < 0.01


@pytest.mark.parametrize("method", ["linear", "reoptimize"])
@pytest.mark.filterwarnings("ignore:The new control may well lose")  # the runs are made up
def test_the_default_step_does_not_depend_on_units(method):
    expected = default_step(8, 1, method=method)
    for units in [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e-6, 1e6)]:
        assert error(default_step(8, 1, *units, method=method), expected) < 1e-6


@pytest.mark.parametrize(("dimension", "n"), [(1, 200), (2, 24), (3, 8)])
def test_the_chosen_prior_has_the_size_and_length_of_the_data(dimension, n):
    mesh = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dimension - 1](*[n] * dimension)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, z = Function(V).interpolate(3 * cos(pi * x[0])), Function(V).assign(2)
    prior = DiscrepancyPrior.from_data(z, [(z, y)])
    assert prior.epsilon == pytest.approx(1 / np.pi**2, rel=0.02) and prior.zeta == pytest.approx(2)
    M = mass_and_stiffness(V)[0]
    assert np.trace(covariance(V, prior.gamma, prior.epsilon) @ M) == pytest.approx(4.5, rel=0.2)
    assert DiscrepancyPrior.from_data(z, [(z, y)], epsilon=0.5, zeta=3).epsilon == 0.5


def test_two_runs_that_differ_by_noise_give_no_slope():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    z, y, rng = Function(V).assign(1), Function(V).assign(1), np.random.default_rng(0)
    runs = [
        (z, y),
        (function(V, 1 + 1e-9 * rng.normal(size=9)), function(V, 1 + 1e-7 * rng.normal(size=9))),
    ]
    posterior = KroneckerPosterior(DiscrepancyPrior.from_data(z, runs), runs)
    assert error(posterior.mean(function(V, rng.normal(size=9))), y) < 1e-5


@pytest.mark.ranks("CG")
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_rescaling_evens_out_the_variance_alike_on_any_number_of_ranks(family):
    def mean(comm):
        V = FunctionSpace(UnitIntervalMesh(12, comm=comm), family, 2)
        data = Function(V).interpolate(sin(3 * SpatialCoordinate(V.mesh())[0]))
        return data, smoothed(V, data, 0.1, epsilon=0.02, rescale=True)[0]

    data, serial = mean(COMM_SELF)
    assert norm(mean(COMM_WORLD)[1]) == pytest.approx(norm(serial), rel=1e-8)
    if family == "CG":
        V = data.function_space()
        C, M = covariance(V, 1, 0.02), mass_and_stiffness(V)[0]
        C /= np.sqrt(np.outer(np.diag(C), np.diag(C)))
        assert error(serial, C @ np.linalg.solve(C + 0.1 * np.linalg.inv(M), values(data))) < 0.02
