"""The posterior, the updates and the samples, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, error, function, generator, values
from oracle import Small, assert_covariance

from firedrake_hdsa import DiscrepancyPrior, KroneckerPosterior, OptimumSensitivity, update_control

pytestmark = pytest.mark.engine("fast")

PRIOR = {"gamma": 1.5, "epsilon": 0.05, "zeta": 0.7, "control_epsilon": 0.02}


@pytest.fixture(scope="module")
def small():
    return Small()


@pytest.fixture(scope="module")
def sensitivity(small):
    return OptimumSensitivity(small.Jhat, small.optimum, small.u, check=False)


def design(small, name):
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 4))
    offsets = {
        "one": [0 * a],
        "two": [0 * a, a],
        "three": [0 * a, a, b],
        "four": [0 * a, a, b, c],
        "collinear": [0 * a, a, -2 * a],
        "repeated": [0 * a, a, a, b],
        "one away": [a],
        "all away": [a, b, c],
    }[name]
    return small.z + np.array(offsets), rng.normal(size=(len(offsets), 7)) / 5


def both(small, sensitivity, name, alpha, noise, settings=PRIOR):
    controls, data = design(small, name)
    prior = DiscrepancyPrior(small.V, small.optimum, **settings)
    discrepancies = sensitivity.discrepancies(small.runs(controls, data))
    posterior = KroneckerPosterior(prior, discrepancies, alpha=alpha, noise=noise)
    return posterior, *small.posterior(controls, data, alpha, noise, **settings)


@pytest.mark.parametrize("noise", ["L2", "nodal"])
@pytest.mark.parametrize(
    "name", ["one", "two", "three", "four", "collinear", "repeated", "one away", "all away"]
)
def test_mean_and_update(small, sensitivity, name, noise):
    elsewhere = np.array([0.3, -1.0, 2.0, 0.5])
    for alpha, control_epsilon in [(1, 0), (1e-2, 0.02), (1e-6, 0), (1e-10, 0), (1e-10, 0.02)]:
        settings = {**PRIOR, "control_epsilon": control_epsilon}
        posterior, theta, _ = both(small, sensitivity, name, alpha, noise, settings)
        assert (
            error(posterior.mean(function(small.Z, elsewhere)), small.A(elsewhere) @ theta) < 1e-6
        )
        expected = small.z - np.linalg.solve(small.H, small.B @ theta)
        assert error(sensitivity.update(posterior), expected, small.z) < 1e-6


@pytest.mark.quick
def test_update_control_composes_the_classes(small):
    controls, data = design(small, "three")
    prior = DiscrepancyPrior(small.V, small.optimum, **PRIOR)
    runs, summaries = small.runs(controls, data), []
    options = {"prior": prior, "alpha": 1e-5, "noise": "nodal", "report": summaries.append}
    z = values(update_control(small.Jhat, small.optimum, small.u, runs, **options))
    theta, _ = small.posterior(controls, data, 1e-5, "nodal", **PRIOR)
    assert error(z, small.z - np.linalg.solve(small.H, small.B @ theta), small.z) < 1e-6

    def objective(z, y):
        u = small.S @ z + y
        misfit = u - small.target
        return misfit @ small.M @ misfit / 2 + z @ small.Mz @ z / 20 + u @ small.C @ z

    (summary,) = summaries
    misfits = data - [small.A(control) @ theta for control in controls]
    fit = np.diag(misfits @ small.M @ misfits.T) / np.diag(data @ small.M @ data.T).mean()
    assert summary.fit == pytest.approx(np.sqrt(fit))
    assert summary.objectives == pytest.approx(list(map(objective, controls, data)))
    assert summary.predicted == pytest.approx(objective(z, small.A(z) @ theta))
    assert summary.step**2 == pytest.approx((z - small.z) @ small.Mz @ (z - small.z))
    assert (summary.gamma, summary.zeta, summary.alpha) == (1.5, 0.7, 1e-5)
    assert 1 <= summary.cg_steps <= 5
    assert f"{summary.predicted:.8g} (predicted)" in str(summary)


def box_minimum(H, gradient, lower, upper):
    R = scipy.linalg.cholesky(H)
    rhs = -np.linalg.solve(R.T, gradient)
    return scipy.optimize.lsq_linear(R, rhs, (lower, upper), method="bvls", tol=1e-14).x


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.6, 1.1)])
@pytest.mark.quick
def test_reoptimize(small, sensitivity, bounds):
    posterior, theta, _ = both(small, sensitivity, "three", 1e-4, "L2")
    expected = box_minimum(*small.quadratic(theta[:7], theta[7:].reshape(7, 4) @ small.Mz), *bounds)
    bounded = OptimumSensitivity(small.Jhat, small.optimum, small.u, bounds=bounds, check=False)
    assert np.isinf(bounds[0]) or np.isin(expected, bounds).any()
    assert error(bounded.update(posterior, method="reoptimize"), expected, small.z) < 1e-6


@pytest.mark.quick
def test_corrected_functional_works_with_pyadjoint(small, sensitivity):
    posterior, theta, _ = both(small, sensitivity, "three", 1e-4, "L2")
    H, gradient = small.quadratic(theta[:7], theta[7:].reshape(7, 4) @ small.Mz)
    corrected, z = sensitivity.corrected_functional(posterior), np.array([0.3, 1.0, 2.0, 0.5])
    change = corrected(function(small.Z, 0 * z))
    assert corrected(function(small.Z, z)) - change == pytest.approx(z @ H @ z / 2 + gradient @ z)
    assert error(corrected.derivative(), H @ z + gradient) < 1e-8
    assert error(corrected.hessian(function(small.Z, z)), H @ z) < 1e-8
    assert corrected.tlm(function(small.Z, z)) == pytest.approx(z @ (H @ z + gradient))
    solver = TAOSolver(MinimizationProblem(corrected), {"tao_type": "lmvm", "tao_gatol": 1e-7})
    assert error(solver.solve(), -np.linalg.solve(H, gradient)) < 1e-5
    bounded = values(minimize(corrected, bounds=(0.6, 1.1), tol=1e-3))
    assert 0.6 <= bounded.min() and bounded.max() <= 1.1


@pytest.mark.quick
def test_rank_projects_on_the_leading_eigenvectors(small, sensitivity):
    posterior, theta, _ = both(small, sensitivity, "two", 1e-4, "L2")
    E = PRIOR["control_epsilon"] * small.Kz + small.Mz
    rho, vectors = scipy.linalg.eigh(small.H, E @ np.linalg.solve(small.Mz, E))
    for rank in (2, 4, 9):
        step = vectors[:, -rank:] @ (vectors.T @ small.B @ theta / rho)[-rank:]
        assert error(sensitivity.update(posterior, rank=rank), small.z - step, small.z) < 1e-6


def joint_samples(draw, small, controls, count=600):
    rng, controls = generator(0), [function(small.Z, z) for z in controls]
    return np.array(
        [values([delta(z) for z in controls]) for delta in (draw(rng) for _ in range(count))]
    )


def test_prior_samples(small):
    controls = [small.z + [1, 0, 0.5, 0], small.z, small.z + [1, 1, 0, -1]]
    prior, A = (
        DiscrepancyPrior(small.V, small.optimum, **PRIOR),
        np.vstack(list(map(small.A, controls))),
    )
    covariance = A @ np.linalg.solve(small.precision(**PRIOR), A.T)
    assert_covariance(joint_samples(prior.sample, small, controls), 0, covariance)


def test_a_sample_is_affine_and_depends_on_its_seed_alone(small):
    prior, end = DiscrepancyPrior(small.V, small.optimum, **PRIOR), function(small.Z, [1, 2, 0, 1])
    rng = generator(3)
    delta, other = prior.sample(rng), prior.sample(rng)
    first, last = delta(small.optimum), delta(end)
    between = delta(combine((0.7, small.optimum), (0.3, end)))
    assert error(between, combine((0.7, first), (0.3, last))) < 1e-10
    assert (values(prior.sample(generator(3))(end)) == values(last)).all()
    assert error(other(end), last) > 0.1


@pytest.mark.parametrize(("noise", "alpha"), [("L2", 0.01), ("nodal", 0.1)])
def test_posterior_samples(small, sensitivity, noise, alpha):
    posterior, theta, covariance = both(small, sensitivity, "two", alpha, noise)
    controls = [design(small, "two")[0][1], small.z + [1, 1, 0, -1]]
    A = np.vstack(list(map(small.A, controls)))
    assert_covariance(
        joint_samples(posterior.sample, small, controls), A @ theta, A @ covariance @ A.T
    )


@pytest.mark.parametrize("name", ["three", "one away"])
@pytest.mark.long
def test_samples_of_the_optimum(small, sensitivity, name):
    posterior, theta, covariance = both(small, sensitivity, name, 1e-3, "L2")
    F = -np.linalg.solve(small.H, small.B)
    samples = np.array(list(map(values, sensitivity.sample(posterior, 600, rng=generator(1)))))
    assert_covariance(samples, small.z + F @ theta, F @ covariance @ F.T)
    assert (values(sensitivity.sample(posterior, 1, rng=generator(1))) == samples[0]).all()


@pytest.mark.long
def test_curvature_and_a_custom_metric(small, sensitivity):
    controls, data = design(small, "three")
    settings = {"gamma": 1.5, "epsilon": 0.05, "zeta": 2.0, "metric": sensitivity.hessian}
    prior, runs = DiscrepancyPrior(small.V, small.optimum, **settings), small.runs(controls, data)
    posterior = KroneckerPosterior(
        prior, sensitivity.discrepancies(runs), alpha=1e-3, curvature=0.3
    )
    z, D = small.z + [1, 1, 0, -1], 0.05 * small.K + small.M
    C, offsets = np.linalg.inv(1.5**2 * D @ np.linalg.solve(small.M, D)), controls - small.z
    X, k = offsets @ small.H @ offsets.T / 4, np.kron(1 + offsets @ small.H @ (z - small.z) / 4, C)
    total = np.kron(1 + X + 0.3 * X**2, C) + 1e-3 * np.kron(np.eye(3), np.linalg.inv(small.M))
    mean = k @ np.linalg.solve(total, data.ravel())
    assert error(posterior.mean(function(small.Z, z)), mean) < 1e-8
    covariance = (1 + (z - small.z) @ small.H @ (z - small.z) / 4) * C - k @ np.linalg.solve(
        total, k.T
    )
    assert_covariance(joint_samples(posterior.sample, small, [z], 300), mean, covariance)
