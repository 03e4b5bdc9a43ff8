"""The cheap optimum, by the package's own Newton method."""

from contextlib import closing
from functools import partial
from typing import Unpack

import numpy as np

from .arguments import Functional, WorkOptions, read_problem
from .constraints.bounds import Bounds
from .constraints.constraints import GivenConstraints
from .errors import warn
from .fields.layout import Fields
from .fields.linalg import Parameters
from .fields.vectors import Vector, anywhere
from .method.discrepancy import Discrepancy
from .model.corrected import CorrectedObjective
from .model.correction import Correction
from .model.cut import CutAtSolves
from .model.wrappers import unwrap
from .optimum.lagrangian import minimise_feasible
from .optimum.optimiser import Budget
from .optimum.problem import CheapProblem
from .optimum.reoptimize import uncrushed
from .support.docstrings import described
from .support.reporting import stage


@described
@stage("minimize_control")
def minimize_control(
    Jhat: Functional,
    *,
    start: Fields | None = None,
    bounds: Bounds | None = None,
    constraints: GivenConstraints = None,
    solver_parameters: Parameters | None = None,
    **options: Unpack[WorkOptions],
) -> Fields:
    """Minimise the cheap objective as accurately as `update_control` needs.

    It is a projected Newton method, and ends when the gradient is 1e-9 of the first. Your tape and
    your Functions are left as they are.

    Parameters
    ----------
    {Jhat}
    start
        The first guess. By default it is the control at which ``Jhat`` was last evaluated.
    {bounds}
    {constraints}
    {solver_parameters}
    {check}
    {memory}
    {progress}
    {engine}

    Returns
    -------
    Function or list of Function
        A local minimum, shaped like ``start``. With no ``start``, it is a list if ``Jhat`` has
        several controls.

    Warns
    -----
    HDSAWarning
        If the search ends before a minimum. The result is then the best control found.

    Examples
    --------
    >>> z_low = minimize_control(Jhat, bounds=(0.0, None))
    """
    if start is None:
        start = unwrap(Jhat).control_on_tape()
    problem, controls, _ = read_problem(
        Jhat,
        start,
        CutAtSolves,
        "start",
        bounds=bounds,
        constraints=constraints,
        solver_parameters=solver_parameters,
        **options,
    )
    with closing(problem), problem.model.showing_progress("Minimising"):
        z, failure = _cheap_minimum(problem)
        if failure and problem.check:
            warn(
                f"The objective was not fully minimised ({failure}). The result is the best "
                "control found. To go on, pass it as start=, or regularise more."
            )
        return controls.functions(z)


def _cheap_minimum(problem: CheapProblem) -> tuple[Vector, str | None]:
    """The best control found, and the reason if it is not a minimum.

    An unknown that has no effect at the start is held. If it has one at the end, as a factor has
    once the other is no longer zero, the search goes on from there.
    """
    model = problem.model
    moved = np.zeros(model.controls.size, dtype=bool)
    while True:
        start = problem.start
        nothing = Correction(Discrepancy.zero(model.controls, model.states, start))
        budget = Budget.of(0.0, len(problem.feasible.constraints))
        with closing(CorrectedObjective(problem.point, nothing)) as cheap:
            objective = partial(uncrushed, cheap, model.shapes, start)
            z, failure = minimise_feasible(
                objective, start, problem.feasible, problem.solver, problem.scaling, budget
            )
        moved |= problem.scaling.optimised
        if not anywhere(model.comm, ~moved):
            return z, failure
        problem = CheapProblem(problem.point.moved(z), problem.options)
        if not anywhere(model.comm, problem.scaling.optimised & ~moved):
            return z, failure
