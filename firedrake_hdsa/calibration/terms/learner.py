"""From the runs to a corrected equation, if its terms have earned trust."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...errors import HDSAError, comes_from_firedrake, raise_interrupt
from ...fields.vectors import Rows, Vector
from ...model.equations import CheapEquation, correctable_equations
from ...model.objective import Derivatives, Model, Point
from ...optimum.problem import CheapProblem
from ...runs.run import Run, best_run
from ...runs.view import View
from ...support.reporting import stage
from ..completion import Completed, Completion
from .library import Library
from .modes import STATE_MODES, StateModes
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
UNSEEN_SHARE = 0.3  # of the error where partial runs have not seen it: what the terms may leave
NAMED_SHARE = 0.1  # for a term that explains more, another explanation is looked for

MAX_FREEDOM = 1 / 3  # the effective number of coefficients, over the numbers they are fitted to
MAX_NAMES = 4  # for one term
AMBIGUOUS_EVIDENCE = 3.0  # in log evidence: an explanation that loses less is as good


@dataclass(frozen=True)
class Learnt:
    """The ``completed`` runs, with the discrepancy that the terms leave.

    ``point`` is the corrected model's replay at the best run, or None if no terms are used.
    """

    completed: Completed
    describe: Callable[[], MissingTerms]
    point: Point | None = None
    misfit: float = 1.0
    values: int = 0  # the numbers that the terms were fitted to

    @cached_property
    def report(self) -> MissingTerms:
        """It takes further fits, to find the terms that cannot be told apart."""
        return self.describe()


def no_terms(completed: Completed, reason: str) -> Learnt:
    return Learnt(completed, partial(MissingTerms, reason))


class _Attempt(NamedTuple):
    regression: SparseRegression
    fit: Fit
    point: Point  # at the best run
    states: Rows  # of the corrected model, at the fitted runs
    misfit: float


class TermLearner:
    """``given`` is the user's argument ``terms``. The user's own terms are checked at once."""

    def __init__(self, problem: CheapProblem, given: GivenTerms, completion: Completion) -> None:
        self._problem = problem
        self._completion = completion
        self._is_off = given is False
        own = named_terms(given)
        self._own = assigned_terms(problem.model, self._equations, own) if own else None
        self._design: Hashable = None  # of the runs that the modes and the library are made for
        self._known: dict[int, tuple[Run, np.ndarray, np.ndarray, list[list[Vector]]]] = {}
        self._view: View | None = None

    @cached_property
    def _equations(self) -> list[CheapEquation]:
        return correctable_equations(self._problem.model)

    @cached_property
    def _modes(self) -> StateModes:
        problem = self._problem
        used = problem.derivatives.reads
        if self._view:  # probes of a field that is not read show the terms too
            seen = {index for part in self._view.slices for index in part.weights}
            used = [index in seen for index in range(len(used))]
        return StateModes(problem.model.state_geometry, used, self._view)

    @cached_property
    def _library(self) -> Library:
        return Library(self._problem, self._equations, self._own, self._modes)

    def _look_as(self, run: Run) -> None:
        """From now on, fit what ``run`` has seen of the state."""
        if _design_of(run) != self._design:
            self._design = _design_of(run)
            self._view = run.view if run.is_partial else None
            self._known.clear()
            for name in ("_modes", "_library"):
                vars(self).pop(name, None)

    @stage("terms")
    def learn(self, runs: Sequence[Run]) -> Learnt:
        """Whatever keeps terms from being used becomes the reason in the report."""
        cheap = self._completion.completed(runs)
        if self._is_off:
            return no_terms(cheap, "They were turned off.")
        try:
            with self._problem.model.shapes.placed(self._problem.optimum):
                return self._learn(runs, cheap)
        except HDSAError as error:
            return no_terms(cheap, str(error))
        except BaseException as error:
            raise_interrupt(error)
            if not comes_from_firedrake(error):
                raise
            reason = f"Firedrake fails on this equation's terms ({type(error).__name__}: {error})."
            if self._own:
                raise HDSAError(f"{reason} Check those in terms=.") from error
            return no_terms(cheap, reason)

    def _learn(self, runs: Sequence[Run], cheap: Completed) -> Learnt:
        """The runs that have seen the most are fitted. ``cheap`` has them all, completed."""
        problem = self._problem
        richest = max(runs, key=lambda run: (not run.is_partial, run.view.detail))
        self._look_as(richest)
        if not self._equations or not len(self._modes.duals):
            raise HDSAError("The runs give no solution that has point values.")
        alike = [index for index, run in enumerate(runs) if _design_of(run) == self._design]
        best = alike[best_run([cheap.runs[index] for index in alike])]
        fitted = _far_apart(problem, runs[best], [runs[index] for index in alike])
        try:
            return self._learn_from(runs, cheap, fitted)
        except HDSAError as error:
            if len(fitted) == 1:
                raise
            # The regression is linearised at the optimum, so it is truest for the nearest run.
            nearest = min(
                alike, key=lambda i: problem.scaling.length(runs[i].control - problem.start)
            )
            with suppress(HDSAError):
                return self._learn_from(runs, cheap, [runs[nearest]])
            raise error

    def _learn_from(self, runs: Sequence[Run], cheap: Completed, fitted: Sequence[Run]) -> Learnt:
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
            learnt = self._judged(runs, cheap, fitted, data, best)
            attempts = [attempt for attempt in attempts if attempt is not best]
            return learnt
        finally:
            for attempt in attempts:
                attempt.point.close()

    def _as_given(self, runs: Sequence[Run], states: Rows) -> Sequence[Run]:
        """The terms act on a run's own state. A partial run's is completed from a model's."""
        if not self._view:
            return runs
        self._known.clear()
        return self._completion.as_if_whole(runs, states)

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
        given = self._as_given(runs, np.array([run.model_state for run in runs]))
        cheap, at_runs, solutions = zip(*map(self._at_cheap_model, given))
        cheap_effects = data.stacked(cheap)
        effects = data.stacked(at_runs)
        remainders = data.remainders(library.roughness)
        y = data.y
        comm = self._problem.model.comm
        # The price of a steep term is set for a whole field. A few probes could never outweigh it.
        reach = data.reach * (min(1.0, len(y) / len(runs) / STATE_MODES) if self._view else 1.0)
        for number in range(1, MAX_PASSES + 1):
            regression = SparseRegression(
                y, effects, cheap_effects, library.groups, *remainders, reach, len(runs), comm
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
            left = data.left_by(np.array(states))
            misfit = float(np.linalg.norm(left))
            attempts.append(_Attempt(regression, fit, point, np.array(states), misfit))
            if number == MAX_PASSES or misfit < fit.misfit + SETTLED_CHANGE / 2:
                return
            expected = y - effects @ fit.coefficients
            y = left + data.stacked(list(map(library.effects, trajectories))) @ fit.coefficients
            given = self._as_given(runs, np.array(states))
            effects = data.stacked(list(map(library.effects, trajectories, given)))
            if np.linalg.norm(y - effects @ fit.coefficients - expected) < SETTLED_CHANGE:
                return

    def _judged(
        self,
        runs: Sequence[Run],
        cheap: Completed,
        fitted: Sequence[Run],
        data: Observations,
        attempt: _Attempt,
    ) -> Learnt:
        """By what the corrected equation leaves of all runs, also those that were not fitted."""
        point = attempt.point
        model = point.model
        shares = sum(attempt.regression.shares(attempt.fit).values())
        if not self._view:  # the probes' noise is taken out only as they are completed
            _require_trust(attempt.misfit, 1.0)
        states = {id(run): state for run, state in zip(fitted, attempt.states)}
        for run in runs:
            if id(run) not in states:
                with closing(_solved(model, run)) as other:
                    states[id(run)] = other.state
        left, unseen, alpha = self._completion.completed(
            runs, np.array([states[id(r)] for r in runs])
        )
        after, before = (
            data.components(np.array([r.discrepancy for r in rs])) for rs in (left, cheap.runs)
        )
        misfit = float(np.linalg.norm(after) / np.linalg.norm(before))
        _require_trust(misfit, shares)
        best = left[best_run(left)]
        if runs[best_run(left)] is not fitted[0]:
            attempt.point.close()
            point = _solved(model, best)
        own = [best.objective_on_tape]
        own += [value - (bias or 0.0) for value, bias in zip(best.limits, best.limit_biases)]
        if not np.allclose(point.numbers(best.discrepancy), own, rtol=1e-6, atol=0):
            raise HDSAError("They would change a solution that is read, but that no run gives.")
        Derivatives(point, best.discrepancy).take_gradient()  # which refuses a singular equation
        if unseen is not None and cheap.unseen is not None:
            unseen = np.vstack([unseen, UNSEEN_SHARE * cheap.unseen])
        describe = partial(self._report, attempt.regression, attempt.fit, f"{_leaves(misfit)}.")
        return Learnt(Completed(left, unseen, alpha), describe, point, misfit, len(data.y))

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


def _design_of(run: Run) -> Hashable:
    return run.view.design if run.is_partial else None


def _leaves(misfit: float) -> str:
    return f"The corrected equation leaves {misfit:.1%} of the discrepancy"


def _require_trust(misfit: float, shares: float) -> None:
    """The ``misfit`` counts times the sum of the terms' ``shares``.

    Large terms that cancel are each as unsure as their sum, and may not cancel at another control.
    """
    if not misfit <= TRUSTED_MISFIT:
        raise HDSAError(f"{_leaves(misfit)}, which is too much to trust it.")
    if misfit * shares > TRUSTED_MISFIT:
        raise HDSAError(
            f"{_leaves(misfit)}, but only by terms that cancel, of {shares:.0%} in all."
        )


def _far_apart(problem: CheapProblem, best: Run, runs: Sequence[Run]) -> list[Run]:
    """The ``best`` run, and then each time the one that is farthest from those before it."""
    chosen = [best]
    distances = np.full(len(runs), np.inf)
    while len(chosen) < MAX_FITTED_RUNS:
        lengths = [problem.scaling.length(run.control - chosen[-1].control) for run in runs]
        distances = np.minimum(distances, lengths)
        if not distances.max():
            break
        chosen.append(runs[int(distances.argmax())])
    return chosen
