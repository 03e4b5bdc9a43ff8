"""From the runs to a corrected equation, if its terms have earned trust."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...errors import HDSAError, comes_from_firedrake, raise_interrupt
from ...fields.vectors import Rows, Vector
from ...model.equations import CheapEquation, correctable_equations
from ...model.objective import Derivatives, Model, Point
from ...optimum.problem import CheapProblem
from ...runs.run import Run, best_run
from ...support.reporting import stage
from .library import Library
from .modes import StateModes
from .observations import Observations
from .own import GivenTerms, assigned_terms, named_terms
from .regression import Fit, SparseRegression
from .report import MissingTerm, MissingTerms

MAX_FITTED_RUNS = 4  # the best one, and those that lie farthest from it and from each other
MAX_PASSES = 3
# All are shares of the discrepancy.
TRUSTED_MISFIT = 0.1  # what the corrected equation may leave, times the sum of the terms' shares
PROMISING_MISFIT = 0.2  # what the regression may leave, for that equation to be solved at all
SETTLED_CHANGE = 0.02  # another pass is made if it changes the regression by more
NAMED_SHARE = 0.1  # for a term that explains more, another explanation is looked for

MAX_FREEDOM = 1 / 3  # the effective number of coefficients, over the numbers they are fitted to
MAX_NAMES = 4  # for one term
AMBIGUOUS_EVIDENCE = 3.0  # in log evidence: an explanation that loses less is as good


@dataclass(frozen=True)
class Learnt:
    """The ``runs``, with the discrepancy that the terms leave.

    ``point`` is the corrected model's replay at the best run, or None if no terms are used.
    """

    runs: Sequence[Run]
    describe: Callable[[], MissingTerms]
    point: Point | None = None
    misfit: float = 1.0

    @cached_property
    def report(self) -> MissingTerms:
        """It takes further fits, to find the terms that cannot be told apart."""
        return self.describe()


def no_terms(runs: Sequence[Run], reason: str) -> Learnt:
    return Learnt(runs, partial(MissingTerms, reason))


def unsolved(runs: Sequence[Run], error: HDSAError) -> Learnt:
    """For terms that fit the ``runs``, but on whose equation the search for a minimum fails."""
    return no_terms(runs, f"The corrected equation fails on the way to its optimum. {error}")


class _Attempt(NamedTuple):
    regression: SparseRegression
    fit: Fit
    point: Point  # at the best run
    states: Rows  # of the corrected model, at the fitted runs
    misfit: float


class TermLearner:
    """``given`` is the user's argument ``terms``. The user's own terms are checked at once."""

    def __init__(self, problem: CheapProblem, given: GivenTerms) -> None:
        self._problem = problem
        self._is_off = given is False
        own = named_terms(given)
        self._own = assigned_terms(problem.model, self._equations, own) if own else None
        self._known: dict[int, tuple[Run, np.ndarray, np.ndarray, list[list[Vector]]]] = {}

    @cached_property
    def _equations(self) -> list[CheapEquation]:
        return correctable_equations(self._problem.model)

    @cached_property
    def _modes(self) -> StateModes:
        problem = self._problem
        return StateModes(problem.model.state_geometry, problem.derivatives.reads)

    @cached_property
    def _library(self) -> Library:
        return Library(self._problem, self._equations, self._own, self._modes)

    @stage("terms")
    def learn(self, runs: Sequence[Run]) -> Learnt:
        """Whatever keeps terms from being used becomes the reason in the report."""
        if self._is_off:
            return no_terms(runs, "They were turned off.")
        try:
            return self._learn(runs)
        except HDSAError as error:
            return no_terms(runs, str(error))
        except BaseException as error:
            raise_interrupt(error)
            if not comes_from_firedrake(error):
                raise
            reason = f"Firedrake fails on this equation's terms ({type(error).__name__}: {error})."
            if self._own:
                raise HDSAError(f"{reason} Check those in terms=.") from error
            return no_terms(runs, reason)

    def _learn(self, runs: Sequence[Run]) -> Learnt:
        if not self._equations or not len(self._modes.duals):
            raise HDSAError("The objective reads no solution that has point values.")
        problem = self._problem
        fitted = _far_apart(problem, runs)
        try:
            return self._learn_from(runs, fitted)
        except HDSAError as error:
            if len(fitted) == 1:
                raise
            # The regression is linearised at the optimum, so it is truest for the nearest run.
            nearest = min(runs, key=lambda run: problem.scaling.length(run.control - problem.start))
            with suppress(HDSAError):
                return self._learn_from(runs, [nearest])
            raise error

    def _learn_from(self, runs: Sequence[Run], fitted: Sequence[Run]) -> Learnt:
        """The terms that the ``fitted`` runs give, if they hold at all ``runs``."""
        data = Observations(self._problem, self._modes, fitted)
        attempts: list[_Attempt] = []
        try:
            self._make_attempts(fitted, data, attempts)
        except HDSAError:
            if not attempts:
                raise
        best = min(attempts, key=lambda attempt: attempt.misfit)
        try:
            learnt = self._judged(runs, fitted, data, best)
            attempts = [attempt for attempt in attempts if attempt is not best]
            return learnt
        finally:
            for attempt in attempts:
                attempt.point.close()

    def _at_cheap_model(self, run: Run) -> tuple[np.ndarray, np.ndarray, list[list[Vector]]]:
        """The terms' effects at the cheap state and at the run's, and the run's solutions."""
        if id(run) not in self._known:
            library = self._library
            with closing(self._problem.point.moved(run.control)) as point:
                values = library.trajectory(point)
            effects = library.effects(values), library.effects(values, run)
            self._known[id(run)] = run, *effects, library.solutions(values, run)
        return self._known[id(run)][1:]

    def _make_attempts(
        self, runs: Sequence[Run], data: Observations, attempts: list[_Attempt]
    ) -> None:
        """One pass is exact for a linear equation whose whole solution the runs give.

        Otherwise each further pass takes what they lack from the corrected model, and allows for
        that model's own departure from the linear regression.
        """
        library = self._library
        cheap, at_runs, solutions = zip(*map(self._at_cheap_model, runs))
        cheap_effects = data.stacked(cheap)
        effects = data.stacked(at_runs)
        remainders = data.remainders(library.roughness)
        y = data.y
        comm = self._problem.model.comm
        for number in range(1, MAX_PASSES + 1):
            regression = SparseRegression(
                y, effects, cheap_effects, library.groups, *remainders, data.reach, len(runs), comm
            )
            fit = regression.best()
            if fit.misfit > PROMISING_MISFIT or not fit.shares:
                raise HDSAError(f"The likeliest terms leave {fit.misfit:.0%} of the discrepancy.")
            if fit.freedom > MAX_FREEDOM * len(y):
                raise HDSAError("The runs have too few values to test the terms that fit them.")
            model = library.corrected(fit.coefficients, solutions[0])
            point = _solved(model, runs[0])
            states = [point.state]
            trajectories = [library.trajectory(point)]
            for run in runs[1:]:
                with closing(_solved(model, run)) as other:
                    states.append(other.state)
                    trajectories.append(library.trajectory(other))
            left = data.components(
                np.array([_left(model, r, s).discrepancy for r, s in zip(runs, states)])
            )
            misfit = float(np.linalg.norm(left))
            attempts.append(_Attempt(regression, fit, point, np.array(states), misfit))
            if number == MAX_PASSES or misfit < fit.misfit + SETTLED_CHANGE / 2:
                return
            expected = y - effects @ fit.coefficients
            y = left + data.stacked(list(map(library.effects, trajectories))) @ fit.coefficients
            effects = data.stacked(list(map(library.effects, trajectories, runs)))
            if np.linalg.norm(y - effects @ fit.coefficients - expected) < SETTLED_CHANGE:
                return

    def _judged(
        self, runs: Sequence[Run], fitted: Sequence[Run], data: Observations, attempt: _Attempt
    ) -> Learnt:
        """By what the corrected equation leaves of all runs, also those that were not fitted."""
        point = attempt.point
        model = point.model
        misfit = attempt.misfit
        states = {id(run): state for run, state in zip(fitted, attempt.states)}
        left = []
        for run in runs if misfit <= TRUSTED_MISFIT else ():
            if id(run) not in states:
                with closing(_solved(model, run)) as other:
                    states[id(run)] = other.state
            left.append(_left(model, run, states[id(run)]))
        if left:
            after, before = (
                data.components(np.array([r.discrepancy for r in rs])) for rs in (left, runs)
            )
            misfit = float(np.linalg.norm(after) / np.linalg.norm(before))
        leaves = f"The corrected equation leaves {misfit:.1%} of the discrepancy"
        if not misfit <= TRUSTED_MISFIT:
            raise HDSAError(f"{leaves}, which is too much to trust it.")
        # Each of several large terms that cancel is as unsure as their sum. At another control they
        # cancel no longer.
        shares = sum(attempt.regression.shares(attempt.fit).values())
        if misfit * shares > TRUSTED_MISFIT:
            raise HDSAError(f"{leaves}, but only by terms {shares:.1f} times as large that cancel.")
        best = left[best_run(runs)]
        if runs[best_run(runs)] is not fitted[0]:
            attempt.point.close()
            point = _solved(model, best)
        own = [best.objective_on_tape]
        own += [value - (bias or 0.0) for value, bias in zip(best.limits, best.limit_biases)]
        if not np.allclose(point.numbers(best.discrepancy), own, rtol=1e-6, atol=0):
            raise HDSAError("They would change a solution that is read, but that no run gives.")
        Derivatives(point, best.discrepancy).take_gradient()  # which refuses a singular equation
        describe = partial(self._report, attempt.regression, attempt.fit, f"{leaves}.")
        return Learnt(left, describe, point, misfit)

    @stage("terms")
    def _report(self, regression: SparseRegression, fit: Fit, reason: str) -> MissingTerms:
        found = []
        for name, share in regression.shares(fit).items():
            names = _equally_likely(regression, fit, name) if share >= NAMED_SHARE else (name,)
            coefficient = self._library.coefficient(name, fit.coefficients)
            found.append(MissingTerm(names, share, coefficient))
        return MissingTerms(reason, tuple(found))


def _equally_likely(regression: SparseRegression, fit: Fit, name: str) -> tuple[str, ...]:
    """``name``, and each term that takes its place at no loss when those before it are left out."""
    shares = regression.shares(fit)
    names = [name]
    while len(names) < MAX_NAMES:
        other = regression.best(without=names)
        if not other.shares or other.cost >= fit.cost + AMBIGUOUS_EVIDENCE:
            break
        changes = {n: abs(s - shares.get(n, 0.0)) for n, s in regression.shares(other).items()}
        names.append(max(changes, key=changes.__getitem__))
    return tuple(names)


def _solved(model: Model, run: Run) -> Point:
    try:
        return Point(model, run.control)
    except HDSAError as error:
        raise HDSAError(
            "The equation with the likeliest terms cannot be solved at a run."
        ) from error


def _left(model: Model, run: Run, state: Vector) -> Run:
    """``run``, set against the corrected model's ``state``."""
    is_given = model.states.spread([part is not None for part in run.data.fields])
    own = np.where(is_given, run.state, state)
    return replace(run, state=own, discrepancy=own - state)


def _far_apart(problem: CheapProblem, runs: Sequence[Run]) -> list[Run]:
    """The best run, and then each time the one that is farthest from those before it."""
    chosen = [runs[best_run(runs)]]
    distances = np.full(len(runs), np.inf)
    while len(chosen) < MAX_FITTED_RUNS:
        lengths = [problem.scaling.length(run.control - chosen[-1].control) for run in runs]
        distances = np.minimum(distances, lengths)
        if not distances.max():
            break
        chosen.append(runs[int(distances.argmax())])
    return chosen
