"""Correct a cheap Firedrake optimum with a few runs of an expensive simulator.

The paper is in the folder `method`. docs/architecture.md says what the other folders add to it.

update           `update_control`: the one call
refine           `refine_control` and `suggest_control`: several runs
sensitivity      `OptimumSensitivity`: the steps of an update, one by one
discrepancy      `DiscrepancyPrior` and `KroneckerPosterior`
reduced_hessian  `ReducedHessian`
minimize         `minimize_control`: the cheap optimum
motion           `moved_mesh` and `annotate_motion`: for shapes
summary          `Summary`: the account of an update
plotting         Figures
arguments        Checks the user's arguments, and reads the tape
study            A cheap problem, and the reading of runs against it
engines          Chooses the engine
errors           Refusals and warnings
"""

from contextlib import suppress

from .calibration.terms.report import MissingTerm, MissingTerms
from .constraints.limits import Limit, TapedConstraint
from .discrepancy import DiscrepancyPrior, KroneckerPosterior
from .errors import HDSAError, HDSAWarning
from .minimize import minimize_control
from .motion import annotate_motion, moved_mesh
from .reduced_hessian import ReducedHessian
from .refine import refine_control, suggest_control
from .runs.result import RunResult
from .runs.transfer import as_function, as_points
from .sensitivity import OptimumSensitivity
from .sequential.launch import launch
from .sequential.queue import RunFolder
from .sequential.refinement import Refinement
from .summary import Summary
from .update import update_control

__version__ = "0.3.0"

__all__ = [
    "DiscrepancyPrior",
    "HDSAError",
    "HDSAWarning",
    "KroneckerPosterior",
    "Limit",
    "MissingTerm",
    "MissingTerms",
    "OptimumSensitivity",
    "ReducedHessian",
    "Refinement",
    "RunFolder",
    "RunResult",
    "Summary",
    "TapedConstraint",
    "annotate_motion",
    "as_function",
    "as_points",
    "launch",
    "minimize_control",
    "moved_mesh",
    "refine_control",
    "suggest_control",
    "update_control",
]

with suppress(ModuleNotFoundError):  # the core works without this package
    from .files import write_control

    __all__ += ["write_control"]
