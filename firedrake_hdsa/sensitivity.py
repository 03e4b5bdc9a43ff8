"""How the optimum moves when a discrepancy is added to the state."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import ReducedFunctional

from .arguments import Functional, Runs
from .calibration.posterior import ExtendedPosterior
from .calibration.prior import ExtendedPrior
from .calibration.terms.own import GivenTerms
from .constraints.bounds import Bounds
from .constraints.constraints import GivenConstraints
from .discrepancy import (
    DiscrepancyPrior,
    KroneckerPosterior,
    unwrap_posterior,
    unwrap_prior,
    wrap_posterior,
)
from .errors import one_of, whole
from .fields.data import StateData
from .fields.layout import Fields, PerField
from .fields.linalg import Parameters
from .model.corrected import CorrectedObjective
from .model.cut import State
from .model.functional import as_reduced_functional
from .optimum.linear import Update
from .runs.run import Attempt, common_discrepancies, require_finished
from .study import Study
from .summary import Summary, summarise
from .support.docstrings import described
from .support.reporting import stage
from .uncertainty.samples import sample_optima
from .uncertainty.trust import supported
from .update import METHODS, corrected_optimum


@described
class OptimumSensitivity:
    """The cheap problem, linearised once at its optimum: the steps of `update_control`, one by one.

    It works on a private copy of the tape's values, so the two never affect each other.

    Parameters
    ----------
    {Jhat}
    {optimum}
    {state}
    {bounds}
    {constraints}
    {solver_parameters}
    {check}
    {memory}
    {progress}
    {engine}
    {damping}
    {times}

    Examples
    --------
    >>> sensitivity = OptimumSensitivity(Jhat, z_low, u)
    >>> posterior = sensitivity.posterior([(z_low, u_high)])
    >>> z_new = sensitivity.update(posterior, method="reoptimize")
    >>> optima = sensitivity.sample(posterior, 20)
    """

    def __init__(
        self,
        Jhat: Functional,
        optimum: Fields,
        state: State,
        *,
        bounds: Bounds | None = None,
        constraints: GivenConstraints = None,
        solver_parameters: Parameters | None = None,
        check: bool = True,
        memory: float | None = None,
        progress: bool | None = None,
        engine: str = "auto",
        damping: PerField | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        self._study = Study(
            Jhat,
            optimum,
            state,
            bounds=bounds,
            constraints=constraints,
            solver_parameters=solver_parameters,
            check=check,
            memory=memory,
            progress=progress,
            engine=engine,
            damping=damping,
            times=times,
        )
        self._problem = self._study.problem
        self._last = Update(self._problem.optimum)
        # The posterior that the last update was given, and the one that it has used.
        self._posteriors: tuple[ExtendedPosterior, ExtendedPosterior] | None = None

    def _read(self, runs: Runs) -> list[Attempt]:
        attempts = self._study.read_runs(runs)
        require_finished(attempts)
        return attempts

    @described
    @stage("discrepancies")
    def discrepancies(self, runs: Runs) -> list[tuple[Fields, Fields]]:
        """Subtract the cheap state from each run's state.

        Parameters
        ----------
        {runs}

        Returns
        -------
        list
            (control, discrepancy) pairs. A field that any run leaves out is zero in all of them.
            A partial run's is filled in, and a failed run has none.
        """
        problem = self._problem
        observed = self._study.fitting().completed(self._read(runs)).runs
        return [
            (
                self._study.controls.functions(run.control),
                problem.model.states.functions(discrepancy),
            )
            for run, discrepancy in zip(
                observed, common_discrepancies(problem.model.states, observed)
            )
        ]

    @described
    @stage("posterior")
    def posterior(
        self,
        runs: Runs,
        *,
        alpha: PerField | None = None,
        noise: str = "L2",
        terms: GivenTerms = True,
    ) -> KroneckerPosterior:
        """Fit the automatic posterior, which ``"reoptimize"`` and the loop use.

        It learns the terms that the cheap equation lacks. For the rest it has a gain on the state,
        and measures a change of the control by what that does to the state. It also takes in the
        runs' own objectives, gradients and limits.

        Parameters
        ----------
        {runs}
        {alpha}
        {noise}
        {terms}

        Returns
        -------
        KroneckerPosterior
            The discrepancy, given the runs.
        """
        fitting = self._study.fitting(alpha, noise, terms)
        return wrap_posterior(fitting.automatic(self._read(runs)), self._study)

    @stage("discrepancies")
    def objective(self, control: Fields, state: StateData) -> float:
        """Evaluate the objective on the tape, with another state in place of the cheap one.

        Parameters
        ----------
        control
            Any control.
        state
            The simulator's state there, in any form that `as_function` reads.

        Returns
        -------
        float
            The objective, times ``Jhat.scale``.
        """
        (run,) = self._study.fitting().completed(self._read([(control, state)])).runs
        return run.objective_on_tape

    @stage("hessian_action")
    def hessian(self, direction: Fields) -> Fields:
        """Apply the reduced Hessian at the optimum.

        Parameters
        ----------
        direction
            A change of the control.

        Returns
        -------
        Cofunction or list of Cofunction
            The Hessian times ``direction``.
        """
        controls = self._study.controls
        image = self._problem.solver.apply(controls.vector(direction, "direction"))
        return controls.functions(image, dual=True)

    @described
    def update(
        self, posterior: KroneckerPosterior, *, method: str = "linear", rank: int | None = None
    ) -> Fields:
        """Correct the optimum by the posterior mean.

        Parameters
        ----------
        posterior
            A `KroneckerPosterior` on this problem's spaces.
        {method}
        {rank}

        Returns
        -------
        Function or list of Function
            The corrected control.
        """
        given = unwrap_posterior(posterior, self._study)
        self._last, used = corrected_optimum(self._problem, given, method, rank)
        self._posteriors = given, used
        return self._study.controls.functions(self._last.control)

    @described
    @stage("sample")
    def sample(
        self,
        posterior: KroneckerPosterior | DiscrepancyPrior,
        count: int,
        *,
        rng: np.random.Generator | None = None,
        rank: int | None = None,
        method: str = "linear",
    ) -> list[Fields]:
        """Correct the optimum by random draws of the discrepancy.

        Parameters
        ----------
        posterior
            A `KroneckerPosterior`, or a `DiscrepancyPrior` for draws that no run has informed.
        count
            The number of draws.
        {rng}
        {rank}
        {method}

        Returns
        -------
        list
            One control for each draw.
        """
        problem = self._problem
        count = whole(count, "count", least=0)
        one_of(method, "method", METHODS)
        if isinstance(posterior, DiscrepancyPrior):
            source: ExtendedPrior | ExtendedPosterior = unwrap_prior(posterior, self._study)
        else:
            source = unwrap_posterior(posterior, self._study)
        optima = sample_optima(problem, source, count, rng, rank, method)
        return [self._study.controls.functions(z) for z in optima]

    @stage("corrected")
    def corrected_functional(self, posterior: KroneckerPosterior) -> ReducedFunctional:
        """Make the corrected objective J(S̃(z) + δ̄(z), z) a functional, for your own optimiser.

        Parameters
        ----------
        posterior
            A `KroneckerPosterior` on this problem's spaces.

        Returns
        -------
        ReducedFunctional
            On a tape of its own, with a gradient and a Hessian. It includes ``Jhat.scale``.
        """
        problem = self._problem
        used = supported(problem, unwrap_posterior(posterior, self._study))
        objective = CorrectedObjective(problem.point, used.mean)
        problem.warn_of_gradient()
        return as_reduced_functional(
            objective,
            self._study.controls,
            problem.optimum,
            problem.scaling.optimised,
            problem.model.riesz_maps,
        )

    def summary(self, posterior: KroneckerPosterior, control: Fields) -> Summary:
        """Give an account of the last `update`. This solves the cheap model once for each run.

        Parameters
        ----------
        posterior
            The one that `update` was given.
        control
            The control that it returned.

        Returns
        -------
        Summary
            It prints as a short report.
        """
        problem = self._problem
        inner = unwrap_posterior(posterior, self._study)
        if self._posteriors and inner is self._posteriors[0]:
            inner = self._posteriors[1]
        z = self._study.controls.vector(control, "control")
        return summarise(problem, inner, replace(self._last, control=z), self._study.checks)

    def close(self) -> None:
        """Free the kept factorisations now. They are made again if they are needed."""
        self._problem.close()
