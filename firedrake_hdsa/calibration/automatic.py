"""The posteriors that are used when the user gives no prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..fields.layout import PerField
from ..fields.vectors import Rows, Vector
from ..method.prior import Prior
from ..model.objective import Derivatives, Model
from ..optimum.problem import CheapProblem
from ..runs.run import Run, best_run
from ..support.reporting import stage
from . import hyperparameters
from .distances import Distances, whitening
from .gain import GainPrior, Regression, state_level
from .hyperparameters import LEAST_SQUARED_NORM, RUN_ERROR_VARIANCE
from .measured import with_measurements
from .metrics import CustomMetric
from .noise import nodal_variance
from .posterior import ExtendedPosterior, condition, nodal_mean_squares
from .prior import PriorFamily
from .response import ResponseMetric
from .terms.learner import Learnt
from .time import TimeCorrelation

# The prior's size counts one pseudo-run besides the real ones. A cheap model is often tuned to
# agree at the optimum, so a small discrepancy there does not show a small slope.
PSEUDO_RUN_VARIANCE = 0.05  # its squared discrepancy, over the squared state
MAX_PSEUDO_RUN_RATIO = 25.0  # the most that its squared discrepancy exceeds the best run's by
# Terms that fit the runs may yet be the wrong ones. A further pseudo-run allows for that.
WRONG_TERMS_SHARE = 0.1  # its discrepancy, over the best run's whole one


def _family(model: Model, centre: Vector, metric: CustomMetric | None = None) -> PriorFamily:
    return PriorFamily(
        model.control_geometry,
        model.state_geometry,
        centre,
        TimeCorrelation(model.states),
        custom_metric=metric,
        members=model.members,
    )


def read_fields(derivatives: Derivatives, vectors: Sequence[Vector] | Rows) -> Rows:
    """``vectors``, with zero in the fields that the objective does not read."""
    return np.where(derivatives.point.model.states.spread(derivatives.reads), vectors, 0.0)


def _curvature(model: Model, distances: Distances, data: Rows, *, sceptical: bool) -> float:
    grams = model.state_geometry.grams(data)
    energy = hyperparameters.mean_squares(grams)
    relative = hyperparameters.relative(grams, energy, model.members)
    return hyperparameters.curvature(distances.local, relative, sceptical=sceptical)


@stage("hyperparameters")
def papers_posterior(
    problem: CheapProblem, runs: Sequence[Run], alpha: PerField | None, noise: str
) -> ExtendedPosterior:
    """The paper's prior, scaled to the data. The linear update uses it."""
    controls = np.array([run.control for run in runs])
    data = read_fields(problem.derivatives, [run.discrepancy for run in runs])
    geometry = problem.model.state_geometry
    prior = _family(problem.model, problem.optimum).fitted(controls, data)
    distances = prior.distances(controls)
    curvature = 0.0
    if len(runs) > 2:
        curvature = _curvature(problem.model, distances, data, sceptical=True)
    posterior = condition(prior, distances, data, alpha, noise, curvature, is_automatic=True)
    posterior = with_measurements(problem, posterior, runs)
    geometry.release()
    return posterior


@stage("hyperparameters")
def automatic_posterior(
    problem: CheapProblem,
    runs: Sequence[Run],
    alpha: PerField | None,
    noise: str,
    learnt: Learnt,
) -> ExtendedPosterior:
    """With a gain, in the `ResponseMetric`, and fitted at the best run.

    If missing terms were ``learnt``, this is the posterior of what those leave.
    """
    pairs = zip(runs, learnt.completed.runs)
    differences = [b.state - a.model_state if a.is_partial else a.discrepancy for a, b in pairs]
    whole = read_fields(problem.derivatives, differences)
    runs = learnt.completed.runs
    controls = np.array([run.control for run in runs])
    data = read_fields(problem.derivatives, [run.discrepancy for run in runs])
    cheap = np.array([run.model_state for run in runs])
    best = best_run(runs)
    level = state_level(problem.model.state_geometry, problem.origin, cheap[best], data[best])
    states = read_fields(problem.derivatives, cheap - level)
    metric = ResponseMetric(problem, runs[best], level)
    distances = Distances(problem.model.controls, metric, metric.centre, controls, best)
    if not distances.is_positive:
        metric.leave_out_hessian()
        distances = Distances(problem.model.controls, metric, metric.centre, controls, best)

    regression = Regression(problem.model.state_geometry, states, data)
    state_squares = regression.uu[:, best, best]
    data_squares = regression.yy[:, best, best]
    made = problem.model.state_geometry.grams(metric.response[None])[:, 0, 0]
    cancelled = np.maximum(made - state_squares, 0)

    def fitted_gain(curvature: float) -> tuple[np.ndarray, np.ndarray, Rows]:
        """The whitening of the runs, the gain's prior variances, and the data less that gain."""
        mixing = whitening(distances.design(curvature, RUN_ERROR_VARIANCE))
        weights = mixing.T @ mixing
        variances = regression.prior_variances(weights, cancelled)
        gain = problem.model.states.spread(regression.gain(weights, variances).mean)
        return mixing, variances, data - gain * states

    # The gain and the curvature depend on each other, but weakly: one pass of each will do.
    curvature = hyperparameters.EXPECTED_CURVATURE / (distances.local.diagonal().max() or 1.0)
    if len(runs) > 1:
        curvature = _curvature(problem.model, distances, fitted_gain(curvature)[2], sceptical=False)
    mixing, variances, rest = fitted_gain(curvature)

    # γ and ε come from independent draws of the affine part, so that they describe its slope too.
    draws = mixing @ rest
    pseudo = PSEUDO_RUN_VARIANCE * state_squares / np.maximum(data_squares, LEAST_SQUARED_NORM)
    pseudo = np.minimum(pseudo * metric.state_share, MAX_PSEUDO_RUN_RATIO)
    typical = np.vstack([draws, problem.model.states.spread(np.sqrt(pseudo)) * data[best]])
    if learnt.point:
        typical = np.vstack([typical, WRONG_TERMS_SHARE * whole[best]])
    typical /= np.sqrt(len(draws))
    family = _family(problem.model, metric.centre, CustomMetric(metric, metric.sample))
    prior = family.fitted(controls, np.sqrt(len(typical)) * typical, zeta=1.0)
    prior = replace(
        prior, gain=GainPrior(variances, level, problem.point.state_at), typical=typical
    )
    if alpha is None:
        alpha = _estimated_alpha(prior, data, noise)
    if np.any(learnt.completed.alpha):
        nodes = [m.space.dim() / m.volume for _, m in prior.geometry.fields]
        of_probes = learnt.completed.alpha * np.array(nodes if noise == "nodal" else 1.0)
        alpha = np.maximum(prior.states.per_field(alpha, "alpha"), of_probes)
    posterior = condition(prior, distances, data, alpha, noise, curvature, states)
    posterior = replace(
        posterior,
        mean=replace(posterior.mean, base=learnt.point),
        fit=[learnt.misfit * error for error in posterior.fit],
        terms=learnt,
        explained=whole - data,
    )
    posterior = with_measurements(problem, posterior, runs)
    problem.model.state_geometry.release()
    return posterior


def _estimated_alpha(prior: Prior, data: Rows, noise: str) -> np.ndarray:
    fields = prior.geometry.fields
    variances = np.array([nodal_variance(m, data[:, span]) for span, m in fields])
    if noise == "nodal":
        return np.maximum(variances, hyperparameters.alpha(nodal_mean_squares(prior, data)))
    volumes = [m.volume / m.space.dim() if v else 0.0 for (_, m), v in zip(fields, variances)]
    energy = hyperparameters.mean_squares(prior.geometry.grams(data))
    return np.maximum(variances * volumes, hyperparameters.alpha(energy))
