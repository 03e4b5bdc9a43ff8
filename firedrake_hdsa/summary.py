"""A printable account of one update."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .calibration.posterior import ExtendedPosterior
from .calibration.terms.report import MissingTerms
from .constraints.limits import Limit
from .fields.numbers import shown_numbers
from .fields.vectors import anywhere
from .model.shapes import SHORTENED
from .optimum.linear import Update
from .optimum.problem import CheapProblem
from .runs.failures import FailedRun
from .runs.run import Run, files_read, run_numbers
from .support.reporting import stage
from .uncertainty.prediction import predict

Numbers = float | tuple[float, ...]


def one_or_all(values: Sequence[float] | np.ndarray) -> Numbers:
    return float(values[0]) if len(values) == 1 else tuple(map(float, values))


def _format(values: Numbers | np.ndarray) -> str:
    array = np.atleast_1d(values)
    if len(array) > 4:
        return f"{array.min():.3g} to {array.max():.3g} over {len(array)} fields"
    return ", ".join(f"{value:.3g}" for value in array)


@dataclass(frozen=True)
class Summary:
    """What an update used and what it found.

    Attributes
    ----------
    gamma, epsilon, zeta
        The prior's parameters, as in `DiscrepancyPrior`.
    alpha, curvature
        The noise and the error of an affine discrepancy, as in `KroneckerPosterior`.
    fit
        The posterior mean's relative error at each run.
    cg_steps
        The CG steps with the Hessian.
    step, optimum_norm
        The L² norms of the correction and of the low-fidelity optimum.
    objectives
        The true objective of each run.
    predicted
        The objective at the new control, by the corrected model.
    damping
        μ in (H + μ M) s = −q, for each field of the control. It is zero at a strict minimum.
    uncorrected
        The names of what the objective reads from a solve that gets no correction.
    checks
        How each check ended: "passed", "failed" or "not possible". Empty with ``check=False``.
    interval
        Where the posterior expects the true objective at the new control. It reaches two standard
        deviations below the prediction, and further above it, since errors of the state raise a
        convex objective on average.
    gain
        ρ, where the discrepancy has ρ times the state as a part. The paper's prior has none.
    read
        For each field of the state, whether the objective reads it. Only those are printed.
    engine, engine_reason
        ``"fast"`` or ``"pyadjoint"``, and for the second why it was taken.
    has_discrepancy
        For each field of the state, whether any run differs from the cheap model there.
    limits
        A `Limit` for each `TapedConstraint`, with its value at each run and its prediction.
    terms
        The `MissingTerms` of the cheap equation, or None for the paper's prior or your own.
    run_numbers, is_estimated
        For each run that has finished, its number in its folder or else its place, and whether its
        objective is estimated from a part of its state.
    failures
        The reason of each run that has failed, by its number.
    numbers
        For a control of a few numbers, each one's value before and after, by its Function's name.
    is_shortened
        Whether the step was shortened, because a longer one would crush a cell of the mesh.
    files
        For each file, table or mesh of each run, a line that says what was read: the field, its
        components, the time, the coordinates, the number of points and the range of the values.
    """

    gamma: Numbers
    epsilon: Numbers
    zeta: Numbers
    alpha: Numbers
    curvature: float
    fit: list[float]
    cg_steps: int
    step: float
    optimum_norm: float
    objectives: list[float]
    predicted: float
    damping: Numbers = 0.0
    uncorrected: tuple[str, ...] = ()
    checks: Mapping[str, str] = field(default_factory=dict)
    interval: tuple[float, float] = (-np.inf, np.inf)
    gain: Numbers = 0.0
    read: tuple[bool, ...] = ()
    engine: str = "fast"
    engine_reason: str = ""
    has_discrepancy: tuple[bool, ...] = ()
    limits: tuple[Limit, ...] = ()
    terms: MissingTerms | None = None
    run_numbers: tuple[int, ...] = ()
    is_estimated: tuple[bool, ...] = ()
    failures: Mapping[int, str] = field(default_factory=dict)
    numbers: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    is_shortened: bool = False

    def _hyperparameters(self) -> Iterator[tuple[str, Numbers | np.ndarray]]:
        """Those of the fields that are read, and that have a discrepancy to scale them to."""
        shown = np.array(self.read or True, ndmin=1) & np.array(self.has_discrepancy or True)
        for name in ("gamma", "epsilon", "zeta", "alpha", "gain", "curvature"):
            values = np.atleast_1d(getattr(self, name))
            if values.any() and name not in ("zeta", "curvature"):
                values = values[np.broadcast_to(shown, values.shape)]
            if values.any():
                yield name, values

    def __str__(self) -> str:
        lines = [f"{name:<10} {_format(values)}" for name, values in self._hyperparameters()]
        for index, (value, fit) in enumerate(zip(self.objectives, self.fit)):
            number = self.run_numbers[index] if self.run_numbers else index
            how = "estimated" if self.is_estimated and self.is_estimated[index] else "measured"
            lines.append(f"run {number:<6} objective {value:.8g} ({how}), fit error {fit:.2%}")
        lines += self.files
        lines += [f"run {number:<6} failed: {reason}" for number, reason in self.failures.items()]
        lines.append(
            f"update     objective {self.predicted:.8g} (predicted), "
            f"likely between {self.interval[0]:.5g} and {self.interval[1]:.5g}"
        )
        lines += [f"{name:<10} {a:.8g} to {b:.8g}" for name, (a, b) in self.numbers.items()]
        lines += [f"limit {index:<4} {limit}" for index, limit in enumerate(self.limits)]
        lines.append(
            f"step       L2 norm {self.step:.3g} against the optimum's {self.optimum_norm:.3g}, "
            f"{self.cg_steps} CG steps"
        )
        lines += [f"shortened  {SHORTENED}"] * self.is_shortened
        reason = "as given, or as the optimum needs" if np.any(self.damping) else "none"
        lines.append(f"damping    {_format(self.damping)} ({reason})")
        if self.terms:
            lines.append(str(self.terms))
        if self.uncorrected:
            names_read = ", ".join(self.uncorrected)
            lines.append(f"uncorrected {names_read}: read from the cheap model, and not in state")
        if self.engine_reason:
            lines.append(f"engine     {self.engine}. {self.engine_reason}")
        outcomes = "; ".join(f"{name}: {outcome}" for name, outcome in self.checks.items())
        lines.append(f"checks     {outcomes or 'not run'}")
        return "\n".join(lines)


@stage("summary")
def summarise(
    problem: CheapProblem, posterior: ExtendedPosterior, update: Update, checks: Mapping[str, str]
) -> Summary:
    prior = posterior.prior
    norm = problem.model.control_geometry.norm
    z = update.control
    base = posterior.mean.base or problem.point
    numbers = np.array(list(map(base.numbers_at, posterior.controls, posterior.data)))
    objectives = numbers[:, 0]
    constraints = problem.feasible.constraints
    own: list[list[float | None]] = [[None] * len(constraints.limits)] * len(numbers)
    if posterior.measured:
        own = posterior.measured.limits
        objectives += posterior.measured.biases
    prediction = predict(problem, posterior, z)
    attempts = list(
        zip(run_numbers([run.number for run in posterior.attempts]), posterior.attempts)
    )
    before, after = (
        shown_numbers(problem.model.controls.function_list(x)) for x in (problem.optimum, z)
    )
    return Summary(
        gamma=one_or_all(prior.gamma),
        epsilon=one_or_all(prior.epsilon),
        zeta=one_or_all(prior.metric.zeta),
        alpha=one_or_all(posterior.affine.alpha),
        curvature=posterior.curvature,
        fit=list(posterior.fit),
        cg_steps=update.cg_steps,
        step=norm(z - problem.optimum),
        optimum_norm=norm(problem.optimum),
        objectives=objectives.tolist(),
        predicted=prediction.value,
        damping=one_or_all(problem.scaling.shown(update.damping)) if update.damping else 0.0,
        uncorrected=tuple(problem.derivatives.uncorrected()),
        checks=dict(checks),
        interval=prediction.interval,
        gain=0.0 if posterior.gain is None else one_or_all(posterior.gain.mean),
        read=tuple(problem.derivatives.reads),
        has_discrepancy=tuple(
            anywhere(problem.model.comm, posterior.data[:, f.span])
            for f in problem.model.states.fields
        ),
        terms=posterior.terms.report if posterior.terms else None,
        run_numbers=tuple(number for number, run in attempts if isinstance(run, Run)),
        is_estimated=tuple(run.is_estimated for run in posterior.runs),
        failures={number: run.reason for number, run in attempts if isinstance(run, FailedRun)},
        numbers={name: (before[name], after[name]) for name in before},
        is_shortened=update.is_shortened,
        files=files_read(posterior.attempts),
        engine=problem.model.engine_name,
        engine_reason=problem.model.reason or "",
        limits=constraints.report(
            numbers[:, 1:].tolist(), own, constraints.predicted(z, posterior.mean)
        ),
    )
