"""From the runs of a study, whole, partial or failed, to a posterior."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from itertools import compress

import numpy as np

from ..errors import HDSAError
from ..fields.layout import PerField
from ..fields.vectors import Vector
from ..optimum.problem import CheapProblem
from ..runs.run import Attempt, Run, best_run, common_discrepancies, finished
from ..runs.times import Series
from ..support.ensemble import failing_together
from .automatic import automatic_posterior, papers_posterior, read_fields
from .completion import Completed, Completion
from .hyperparameters import RUN_ERROR_VARIANCE, mean_squares, relative
from .measured import with_measurements
from .posterior import ExtendedPosterior, Rival, condition
from .prior import ExtendedPrior
from .terms.learner import Learnt, TermLearner, no_terms
from .terms.own import GivenTerms

EXACT_MISFIT = 1e-3  # of the discrepancy: wrong terms do not fit a whole field so closely


class Fitting:
    """``alpha``, ``noise`` and ``terms`` are the user's. It keeps what later fits can reuse."""

    def __init__(
        self,
        problem: CheapProblem,
        series: Sequence[Series],
        alpha: PerField | None = None,
        noise: str = "L2",
        terms: GivenTerms = False,
    ) -> None:
        self._problem = problem
        self._alpha = alpha
        self._noise = noise
        self._new_completion = partial(
            Completion, problem, series, alpha if noise == "nodal" else None
        )
        self._completion = self._new_completion()
        self._learner = TermLearner(problem, terms, self._completion)

    def completed(self, attempts: Sequence[Attempt]) -> Completed:
        """The runs that have finished, with what they have not seen filled in."""
        return self._completion.completed(finished(attempts))

    def automatic(self, attempts: Sequence[Attempt]) -> ExtendedPosterior:
        """With the missing terms, if any have earned trust."""
        learnt = self._learner.learn(finished(attempts))
        posterior = self._automatic(attempts, learnt)
        if not learnt.point:
            return posterior
        rival = Rival(
            cache(partial(self.without_terms, list(attempts), "")),
            cache(partial(self._terms_predict_better, finished(attempts), posterior)),
        )
        return replace(posterior, rival=rival)

    def _terms_predict_better(self, runs: Sequence[Run], posterior: ExtendedPosterior) -> bool:
        """Whether terms from the other ``runs`` predict the best one better than no terms do.

        Runs at its control are left out with it. Terms that fit whole fields exactly need no test.
        """
        if posterior.terms and posterior.terms.misfit < EXACT_MISFIT and not posterior.is_partial:
            return True
        best = runs[best_run(posterior.runs)]
        is_elsewhere = posterior.distances.local.diagonal() > RUN_ERROR_VARIANCE
        others = list(compress(runs, is_elsewhere))
        if not others:
            return False
        learnt = self._learner.learn(others)
        if not learnt.point:
            return False
        try:
            with closing(learnt.point):
                rivals = self._automatic(others, learnt), self.without_terms(others, "")
                errors = np.array([self._error_at(best, rival) for rival in rivals])
        except HDSAError:  # the corrected equation has no solution at the best run
            return False
        model = self._problem.model
        grams = model.state_geometry.grams(errors)
        with_terms, without = relative(grams, mean_squares(grams), model.members).diagonal()
        return bool(with_terms < without)

    def _error_at(self, run: Run, posterior: ExtendedPosterior) -> Vector:
        """Of the state that ``posterior`` predicts, in the fields that the objective reads."""
        problem = self._problem
        mean = posterior.mean
        state = (mean.base or problem.point).state_at(run.control)
        predicted = state + mean.at(run.control, state)
        (completed,) = self._completion.completed([run], predicted[None]).runs
        return read_fields(problem.derivatives, [completed.discrepancy])[0]

    def without_terms(self, attempts: Sequence[Attempt], reason: str) -> ExtendedPosterior:
        return self._automatic(attempts, no_terms(self.completed(attempts), reason))

    def _automatic(self, attempts: Sequence[Attempt], learnt: Learnt) -> ExtendedPosterior:
        runs = finished(attempts)
        posterior = automatic_posterior(self._problem, runs, self._alpha, self._noise, learnt)
        return _with_runs(posterior, attempts, learnt.completed)

    def papers(self, attempts: Sequence[Attempt]) -> ExtendedPosterior:
        """With the paper's prior, scaled to the runs."""
        completed = self.completed(attempts)
        posterior = papers_posterior(self._problem, completed.runs, self._alpha, self._noise)
        return _with_runs(posterior, attempts, completed)

    def with_prior(self, prior: ExtendedPrior, attempts: Sequence[Attempt]) -> ExtendedPosterior:
        """With the user's own."""
        model = self._problem.model
        completed = self._new_completion(prior).completed(finished(attempts))
        controls = np.array([run.control for run in completed.runs])
        data = common_discrepancies(model.states, completed.runs)
        with failing_together(model.members):
            posterior = condition(prior, prior.distances(controls), data, self._alpha, self._noise)
        posterior = with_measurements(self._problem, posterior, completed.runs)
        return _with_runs(posterior, attempts, completed)


def _with_runs(
    posterior: ExtendedPosterior, attempts: Sequence[Attempt], completed: Completed
) -> ExtendedPosterior:
    runs = iter(completed.runs)
    attempts = [next(runs) if isinstance(run, Run) else run for run in attempts]
    return replace(posterior, attempts=attempts, unseen=completed.unseen)
