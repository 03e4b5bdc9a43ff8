"""The descriptions of the arguments that several public calls share, so that each stands once."""

import re
import textwrap
from typing import TypeVar

Public = TypeVar("Public")

DESCRIPTIONS = {
    "Jhat": """
        The cheap problem: a pyadjoint ``ReducedFunctional``, its ensemble, NumPy or L²-transformed
        kind, or a ``MinimizationProblem``, which brings its own bounds and constraints.""",
    "optimum": """
        The minimiser of ``Jhat``, converged or not: a Function, or a list of them where ``Jhat``
        has several controls.""",
    "state": """
        The cheap model's solution, as the objective reads it: a Function, a ``Control(u)`` that
        pins one version of it, or a list of these. A Function that is read at K times stands for K
        states.""",
    "runs": """
        A list of (control, result) pairs, one for each run of the simulator. A result is its state
        or a `RunResult`. A state is shaped like ``state``, and is a Function on any mesh, a path,
        or anything else that `as_function` reads. None stands for a field that is not read.""",
    "bounds": """
        ``[lower, upper]``, as for pyadjoint's ``minimize``, or one such pair for each control. A
        bound is None, a number or a Function.""",
    "constraints": """
        A `TapedConstraint`, one of pyadjoint's equality and inequality constraints, or a list.""",
    "solver_parameters": """
        PETSc options: ``ksp_*`` for solves with the Hessian, and ``tao_*`` for the optimiser.""",
    "damping": """
        The weight μ of a penalty μ/2 ‖z − optimum‖², as the summary shows it: one number, or one
        for each field of the control. By default it is zero at a converged minimum, and is
        otherwise inferred from the gradient that is left.""",
    "check": """
        Whether to check the tape and its derivatives, and warn of doubtful input and results.""",
    "memory": """
        The bytes of factorisations, matrices and vectors that each rank may keep. The default is
        the rank's share of half the memory that the machine, container or job has.""",
    "progress": """
        Whether to show progress bars on rank 0. By default they appear on a terminal, once a stage
        has taken three seconds.""",
    "engine": """
        ``"fast"`` is this package's own differentiation of the tape. ``"pyadjoint"`` needs only
        pyadjoint's gradient. ``"auto"``, the default, takes the first wherever it serves.""",
    "alpha": """
        The variance of the runs' noise: one number, or one for each field of the state. By default
        the runs are taken as exact, unless the automatic posterior sees noise in them.""",
    "noise": """
        ``"nodal"`` if ``alpha`` is the variance at each node. With ``"L2"``, the noise has the
        covariance ``alpha`` M⁻¹ for the mass matrix M, which does not depend on the mesh.""",
    "method": """
        ``"linear"`` takes the paper's one Newton step. ``"reoptimize"`` minimises the corrected
        objective, and so does either once a run has given a gradient or terms are found.""",
    "terms": """
        Whether the automatic posterior looks for terms that the cheap equation lacks. To add terms
        that you suspect, pass a form in the solution and a ``TestFunction``, a list of such forms,
        or a dict of them by their names.""",
    "times": """
        The cheap model's time at each reading of the state. The tape does not show them, and only a
        run with ``times`` of its own needs them.""",
    "rank": """
        Confine the step to so many leading eigenvectors of the Hessian. By default it is free.""",
    "max_step": """
        The greatest L² distance of a new control from the best run's.""",
    "rng": """
        A Firedrake ``RandomGenerator``. Equal seeds give equal draws on as many ranks.""",
    "field": """
        Which field of a list or a mixed space to draw, counted from zero.""",
    "component": """
        Which entry of a vector or a tensor to draw, counted from zero.""",
    "axes": """
        Where to draw: one Axes in 1D, and one for each panel in 2D. By default, a new figure.""",
}


def described(public: Public) -> Public:
    """Replace each line ``{name}`` of a docstring by that argument's entry."""

    def entry(line: re.Match[str]) -> str:
        indent, name = line.groups()
        text = textwrap.indent(textwrap.dedent(DESCRIPTIONS[name]), indent + "    ")
        return f"{indent}{name}{text}"

    public.__doc__ = re.sub(r"^( *)\{(\w+)\}$", entry, public.__doc__ or "", flags=re.MULTILINE)
    return public
