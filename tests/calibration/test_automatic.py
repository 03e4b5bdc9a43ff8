"""The automatic posterior with its gain, and what is said about uncertainty."""

import numpy as np
import pytest
import scipy.linalg
from firedrake import *
from firedrake.adjoint import *
from helpers import anywhere, combine, error, function, generator, recording, values
from oracle import Small, assert_covariance
from problems import AdvectionDiffusion, Reaction, Stokes

from firedrake_hdsa import (
    DiscrepancyPrior,
    HDSAWarning,
    KroneckerPosterior,
    OptimumSensitivity,
    update_control,
)
from scripts import wave

PRIOR = {"gamma": 1.5, "epsilon": 0.05, "zeta": 0.7, "control_epsilon": 0.02}


@pytest.fixture(scope="module")
def small():
    return Small()


@pytest.fixture(scope="module")
def sensitivity(small):
    return OptimumSensitivity(small.Jhat, small.optimum, small.u, check=False)


@pytest.fixture(scope="module")
def line():
    return AdvectionDiffusion(cells=30)


def two_runs(small):
    rng = np.random.default_rng(0)
    controls = small.z + np.array([np.zeros(4), rng.normal(size=4) / 3])
    return controls, 0.3 * controls @ small.S.T + rng.normal(size=(2, 7)) / 50


def with_own_prior(small, sensitivity):
    controls, data = two_runs(small)
    prior = DiscrepancyPrior(small.V, small.optimum, **PRIOR)
    discrepancies = sensitivity.discrepancies(small.runs(controls, data))
    posterior = KroneckerPosterior(prior, discrepancies, alpha=1e-10)
    return posterior, *small.posterior(controls, data, 1e-10, "L2", **PRIOR)


@pytest.mark.quick
def test_one_run_finds_a_pure_gain(small, sensitivity):
    runs = small.runs([small.z], [0.3 * small.S @ small.z])
    posterior, elsewhere = sensitivity.posterior(runs), np.array([0.3, -1.0, 2.0, 0.5])
    assert posterior.gain == pytest.approx(0.3)
    assert error(posterior.mean(function(small.Z, elsewhere)), 0.3 * small.S @ elsewhere) < 1e-6
    H, gradient = small.quadratic(-0.3 * small.S @ (0 * small.z), 0.3 * small.S)
    found = update_control(small.Jhat, small.optimum, small.u, runs, method="reoptimize")
    assert error(found, -np.linalg.solve(H, gradient), small.z) < 1e-6
    # To first order, the gain is the slope 0.3 S.
    theta = np.r_[np.zeros(7), np.linalg.solve(small.Mz, 0.3 * small.S.T).T.ravel()]
    expected = small.z - np.linalg.solve(small.H, small.B @ theta)
    assert error(sensitivity.update(posterior), expected, small.z) < 1e-6


def test_a_gain_is_shrunk_by_what_it_leaves_unexplained(small, sensitivity):
    u, y = small.S @ small.z, two_runs(small)[1][0] + np.sin(np.arange(7)) / 3
    uu, uy, yy = u @ small.M @ u, u @ small.M @ y, y @ small.M @ y
    prior, rest = yy / uu, yy - uy**2 / uu
    posterior = sensitivity.posterior(small.runs([small.z], [y]))
    assert posterior.gain == pytest.approx(uy / (uu + rest / prior))
    assert error(posterior.mean(small.optimum), y) < 1e-6


@pytest.mark.ranks
@pytest.mark.parametrize("terms", [False, True])
def test_the_corrected_objective_with_a_gain_has_the_right_derivatives(terms):
    """On a nonlinear model, against differences of the posterior mean put into the objective."""
    problem = Reaction(n=4, bounds=None)
    Jhat, optimum, state = problem.low
    other, z = combine((0.8, optimum)), combine((1.2, optimum), (3, wave(problem.Z)))
    runs = [(c, combine((1.3, problem.high_fidelity(c)))) for c in (optimum, other)]
    sensitivity = OptimumSensitivity(Jhat, optimum, state)
    posterior, direction, h = (
        sensitivity.posterior(runs, terms=terms),
        combine((10, wave(problem.Z))),
        1e-3,
    )
    assert posterior.terms.found if terms else posterior.gain > 0.1

    def oracle(t):
        c = combine((1, z), (t, direction))
        return problem.objective(combine((1, problem.solve(c, False)), (1, posterior.mean(c))), c)

    left, middle, right = map(oracle, (-h, 0, h))
    corrected = sensitivity.corrected_functional(posterior)
    assert corrected(z) == pytest.approx(middle, rel=1e-7)
    slope, curvature = (
        assemble(action(dual, direction))
        for dual in (corrected.derivative(), corrected.hessian(direction))
    )
    assert slope == pytest.approx((right - left) / (2 * h), rel=1e-5)
    assert curvature == pytest.approx((left - 2 * middle + right) / h**2, rel=1e-4)
    through_classes = sensitivity.update(posterior, method="reoptimize")
    direct = update_control(Jhat, optimum, state, runs, method="reoptimize", terms=terms)
    assert error(direct, through_classes, optimum) < 1e-6


def test_draws_of_the_automatic_posterior_pass_through_the_runs(small, sensitivity):
    controls, data = two_runs(small)
    posterior, rng = sensitivity.posterior(small.runs(controls, data), alpha=1e-12), generator(0)
    best = int(np.argmin([sensitivity.objective(*run) for run in small.runs(controls, data)]))
    elsewhere = function(small.Z, small.z + [1, 1, 0, -1])
    draws = [posterior.sample(rng) for _ in range(100)]
    assert error(draws[0](function(small.Z, controls[best])), data[best]) < 1e-2
    far = np.array([values(draw(elsewhere)) for draw in draws])
    offsets = far.mean(axis=0) - values(posterior.mean(elsewhere))
    assert (abs(offsets) < 0.4 * far.std(axis=0)).all() and far.std() > 1e-2


@pytest.mark.ranks("linear")
@pytest.mark.parametrize("method", ["linear", "reoptimize"])
def test_samples_of_the_automatic_optimum_surround_the_update(line, method):
    sensitivity = OptimumSensitivity(*line.low, bounds=(0.0, 1.85))
    posterior = sensitivity.posterior([line.first_run])
    z = values(sensitivity.update(posterior, method="reoptimize"))
    samples = sensitivity.sample(posterior, 12, rng=generator(0), method=method)
    samples = np.array(list(map(values, samples)))
    assert samples.max() == 1.85
    spread = np.linalg.norm(samples.std(axis=0))
    assert np.linalg.norm(samples.mean(axis=0) - z) < spread < np.linalg.norm(z) / 2


def test_samples_of_the_optimum_from_the_prior_alone(small, sensitivity):
    prior, F = DiscrepancyPrior(small.V, small.optimum, **PRIOR), np.linalg.solve(small.H, small.B)
    samples = np.array(list(map(values, sensitivity.sample(prior, 400, rng=generator(1)))))
    assert_covariance(samples, small.z, F @ np.linalg.solve(small.precision(**PRIOR), F.T))


def test_reoptimised_samples_of_a_narrow_prior_are_the_linear_ones(small, sensitivity):
    prior = DiscrepancyPrior(small.V, small.optimum, **{**PRIOR, "gamma": 1e3})
    linear, reoptimised = (
        sensitivity.sample(prior, 3, rng=generator(2), method=method)
        for method in ("linear", "reoptimize")
    )
    assert all(1e-6 < error(a, b, small.z) < 1e-2 for a, b in zip(reoptimised, linear))


@pytest.mark.quick
def test_reoptimising_within_the_leading_eigenvectors(small, sensitivity):
    posterior, theta, _ = with_own_prior(small, sensitivity)
    H, gradient = small.quadratic(theta[:7], theta[7:].reshape(7, 4) @ small.Mz)
    E = PRIOR["control_epsilon"] * small.Kz + small.Mz
    vectors = scipy.linalg.eigh(small.H, E @ np.linalg.solve(small.Mz, E))[1]
    for rank in (1, 2, 4):
        V = vectors[:, -rank:]
        expected = small.z - V @ np.linalg.solve(V.T @ H @ V, V.T @ (H @ small.z + gradient))
        found = sensitivity.update(posterior, method="reoptimize", rank=rank)
        assert error(found, expected, small.z) < 1e-6


def test_the_interval_is_two_deviations_of_the_objective_and_its_rise(small, sensitivity):
    posterior, theta, covariance = with_own_prior(small, sensitivity)
    z = small.z + [0.5, 0.5, 0, -0.5]
    summary, A = sensitivity.summary(posterior, function(small.Z, z)), small.A(z)
    weight = small.M @ (small.S @ z + A @ theta - small.target) + small.C @ z
    low, high = np.array(summary.interval) - summary.predicted
    assert low == pytest.approx(-2 * np.sqrt(weight @ A @ covariance @ A.T @ weight), rel=1e-4)
    assert high > -low and f"between {summary.interval[0]:.5g} and" in str(summary)
    at_a_run = sensitivity.summary(posterior, small.optimum)
    assert np.ptp(at_a_run.interval) < 1e-3 * (high - low)


@pytest.mark.ranks("0.05")
@pytest.mark.parametrize("level", [0.0, 0.05])
def test_the_noise_is_estimated_from_the_runs(level):
    problem, rng = AdvectionDiffusion(cells=400), np.random.default_rng(COMM_WORLD.rank)
    controls = [combine((t, problem.low[1])) for t in (1, 1.1, 0.9)]
    runs = [(z, problem.high_fidelity(z)) for z in controls]
    for _, u in runs:
        u.dat.data[:] += level * rng.normal(size=u.dat.data.shape)
    posterior = OptimumSensitivity(*problem.low).posterior(runs, noise="nodal")
    assert np.sqrt(posterior.alpha) == pytest.approx(level, rel=0.2, abs=1e-5)


@pytest.mark.long
def test_the_summary_prints_nothing_for_a_field_that_is_not_read():
    flow, summaries = Stokes(), []
    for method in ("linear", "reoptimize"):
        update_control(*flow.low, [flow.first_run], method=method, report=summaries.append)
    for summary in summaries:
        assert summary.read == (True, False)
        assert f"gamma      {summary.gamma[0]:.3g}\n" in str(summary) and "e+" not in str(summary)
    assert "gain" in str(summaries[1]) and "gain " not in str(summaries[0])


@pytest.mark.ranks("1.0")
@pytest.mark.parametrize("gain", [-0.5, 1.0])
def test_the_linear_update_warns_exactly_where_a_gain_makes_it_lose(gain):
    """J = (k z − 1)² + z² has its minimum at k / (k² + 1), and the cheap model has k = 1."""
    V = FunctionSpace(UnitIntervalMesh(6), "CG", 1)
    with recording():
        z = Function(V).assign(0.5)
        u = Function(V).assign(z)
        Jhat = ReducedFunctional(assemble(((u - 1) ** 2 + z**2) * dx), Control(z))
    runs, k = [(z, combine((1 + gain, z)))], 1 + gain
    step = 0.5 - gain / 4
    loses = (k * step - 1) ** 2 + step**2 > (k / 2 - 1) ** 2 + 0.25
    with pytest.warns(HDSAWarning, match="likely to lose.*reoptimize") if loses else anywhere():
        assert values(update_control(Jhat, z, u, runs)) == pytest.approx(step)
    assert values(update_control(Jhat, z, u, runs, method="reoptimize")) == pytest.approx(
        k / (k**2 + 1)
    )


@pytest.mark.parametrize("correlation_time", [None, 2.0])
def test_a_prior_variance_that_follows_the_data_in_time(small, correlation_time):
    sizes, y = np.array([0.0, 1.0, 2.0]), np.cos(np.arange(7) / 3)
    data = [(small.optimum, [function(small.V, size * y) for size in sizes])]
    prior = DiscrepancyPrior.from_data(
        small.optimum, data, time_variances="data", correlation_time=correlation_time
    )
    roots, lags = np.sqrt(sizes**2 / 4 + 0.01), abs(np.arange(3)[:, None] - np.arange(3))
    T = np.outer(roots, roots) * (np.exp(-lags / 2.0) if correlation_time else np.eye(3))
    D = prior.epsilon[0] * small.K + small.M
    C = np.kron(T, np.linalg.inv(prior.gamma[0] ** 2 * D @ np.linalg.solve(small.M, D)))
    noise = 0.05 * np.kron(np.eye(3), np.linalg.inv(small.M))
    mean = KroneckerPosterior(prior, data, alpha=0.05).mean(small.optimum)
    assert error(mean, C @ np.linalg.solve(C + noise, np.kron(sizes, y))) < 1e-6
