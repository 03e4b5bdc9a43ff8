"""The entry: users' arguments are checked and turned into vectors here, once."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint.optimization.optimization_problem import OptimizationProblem
from pyadjoint.reduced_functional import AbstractReducedFunctional

from .checks.derivatives import check_derivatives
from .checks.replay import Outcome, check_replay
from .constraints.bounds import Bounds, read_bounds
from .constraints.constraints import GivenConstraints, constraint_list
from .constraints.limits import TapedConstraint
from .engines import ENGINES, Request
from .errors import HDSAError, one_of, pairs, positive
from .fields.data import StateData
from .fields.layout import Fields, Layout, PerField
from .fields.linalg import Parameters
from .fields.vectors import Rows
from .model.controls import UserControls
from .model.cut import Cut
from .model.objective import Model, Point
from .model.recording import Recording
from .model.shapes import Shapes
from .model.wrappers import Unwrapped, unwrap
from .optimum.problem import CheapProblem, ProblemOptions
from .support.citation import cite
from .support.ensemble import failing_together
from .support.reporting import stage

Functional: TypeAlias = AbstractReducedFunctional | OptimizationProblem
Runs: TypeAlias = Iterable[tuple[Fields, StateData]]
Discrepancies: TypeAlias = Iterable[tuple[Fields, Fields]]


class WorkOptions(TypedDict, total=False):
    """The options of `OptimumSensitivity` that do not change the result."""

    check: bool
    memory: float | None
    progress: bool | None
    engine: str


class Options(WorkOptions, total=False):
    """The options of a cheap problem."""

    bounds: Bounds | None
    constraints: GivenConstraints
    solver_parameters: Parameters | None
    damping: PerField | None


class StudyOptions(Options, total=False):
    """The options of a call that takes runs."""

    times: ArrayLike | None


def read_controls(functional: Unwrapped, example: Fields) -> tuple[Shapes, UserControls]:
    """``example`` is a control in the user's own variables."""
    with failing_together(functional.members):
        shapes = Shapes(functional)
    controls = UserControls(
        shapes.controls, functional.members, takes_arrays=functional.takes_arrays
    )
    if functional.transformed is not None:
        controls.match_variables(example, functional.transformed)
    return shapes, controls


class Linearised(NamedTuple):
    problem: CheapProblem
    controls: UserControls
    checks: dict[str, Outcome]  # how each check ended


@stage("sensitivity")
def read_problem(
    Jhat: Functional,
    control: Fields,
    cut: Callable[[Recording, Layout], Cut],
    name: str = "optimum",
    *,
    bounds: Bounds | None = None,
    constraints: GivenConstraints = None,
    solver_parameters: Parameters | None = None,
    check: bool = True,
    memory: float | None = None,
    progress: bool | None = None,
    engine: str = "auto",
    damping: PerField | None = None,
) -> Linearised:
    """Read the tape, cut it as ``cut`` does, and differentiate it at ``control``.

    ``name`` is what messages call that control.
    """
    cite()
    one_of(engine, "engine", ENGINES)
    own_bounds = None
    listed = constraint_list(constraints)
    if isinstance(Jhat, OptimizationProblem):
        own_bounds = Jhat.bounds
        listed = constraint_list(Jhat.constraints) + listed
    functional = unwrap(Jhat)
    shapes, controls = read_controls(functional, control)
    if controls.transformed and (listed or bounds is not None or own_bounds is not None):
        raise HDSAError(
            "Bounds and constraints need the control's own variables, not the transformed ones. "
            "Pass Jhat.map_result(optimum) as the optimum, and likewise each run's control."
        )
    z = controls.read_first(control, name)
    box = read_bounds(shapes.controls, z, bounds, own_bounds)
    limits = [unwrap(item.G) for item in listed if isinstance(item, TapedConstraint)]
    if memory is not None:
        positive(memory, "memory", or_zero=True)
    options = ProblemOptions(box, listed, solver_parameters, damping, check)

    def linearise(model: Model) -> Linearised:
        checks: dict[str, Outcome] = {}
        shapes.require_valid(z, f"The {name}")
        point = Point(model, z)
        if check:
            checks["tape"] = "passed" if model.is_audited else "not possible"
            checks.update(check_replay(point))
        problem = CheapProblem(point, options)
        if check:
            scaling = problem.scaling
            free = scaling.optimised & (box.lower < z) & (z < box.upper)
            riesz = partial(scaling.precondition, free=free)
            checks["derivatives"] = check_derivatives(problem.derivatives, riesz, scaling.probe())
        return Linearised(problem, controls, checks)

    request = Request(functional, limits, shapes, cut, z, box, memory, check, progress)
    return request.served(engine, linearise)


def read_discrepancies(
    controls: Layout, states: Layout, discrepancies: Discrepancies
) -> tuple[Rows, Rows]:
    """The controls and the discrepancies of the runs."""
    runs = list(enumerate(pairs(discrepancies, "discrepancies", "discrepancy")))
    return (
        np.array([controls.vector(z, f"The control of run {i}") for i, (z, _) in runs]),
        np.array([states.vector(y, f"The discrepancy of run {i}") for i, (_, y) in runs]),
    )
