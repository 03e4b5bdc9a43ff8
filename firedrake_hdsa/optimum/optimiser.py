"""Minimisation within bounds, by TAO's projected Newton method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..constraints.bounds import Box
from ..errors import HDSAError, raise_interrupt
from ..fields.krylov import Shell
from ..fields.linalg import Parameters, reason_name
from ..fields.vectors import Action, Vector, anywhere
from ..hessian.scaling import Scaling
from ..hessian.solver import UNDAMPED_SOLVE, HessianSolver
from ..support.reporting import stage

# From a control to the value, the gradient and the Hessian's action there.
Objective = Callable[[Vector], tuple[float, Vector, Action]]

NEWTON_TYPES = "bnls", "bntr", "bntl", "tron", "gpcg"  # of TAO: these take our preconditioner
# These minimise only the quadratic model at their start, and the interior-point one stalls near
# the minimum. So they take at most this many steps, and Newton's method finishes.
QUADRATIC_TYPES = "gpcg", "bqpip"
QUADRATIC_STEPS = 10
EVALUATION_COST = 3  # the cost of a replay with its gradient, in Hessian actions


@dataclass
class Budget:
    """The work that one minimisation may still do, and how accurate it need be."""

    actions: float
    cg_steps: int  # for each Newton step
    tolerance: float  # of the gradient, relative to the first
    first_gradient: float = 0.0

    @classmethod
    def of(cls, damping: float, constraints: int, *, rough: bool = False) -> "Budget":
        """A damped problem is well conditioned, and its minimum is only a guess anyway.

        Undamped, a nearly bang-bang problem takes thousands of actions. Constraints take several
        minimisations. A ``rough`` minimum is only a place to run at.
        """
        rounds = 5 if constraints else 1
        if rough:
            return cls(110 * rounds, 25, 1e-4) if damping else cls(10_000 * rounds, 1000, 1e-4)
        return cls(200 * rounds, 25, 1e-6) if damping else cls(10_000 * rounds, 1000, 1e-9)

    @property
    def cg_tolerance(self) -> float:
        return float(np.sqrt(self.tolerance / 10))

    @property
    def is_spent(self) -> bool:
        return self.actions <= 0


class _Restricted(Shell):
    """The Hessian on the unknowns ``indices``. TAO asks for one such matrix at each step."""

    def __init__(self, problem: "_Problem", indices: Vector) -> None:
        super().__init__(lambda x: problem.hessian(self.embed(x))[indices] + self.damping * x)
        self.problem = problem
        self.indices = indices
        self.damping: float | Vector = 0.0  # what TAO has added to the diagonal
        problem.shells.append(self)

    def shift(self, mat: PETSc.Mat, damping: float) -> None:
        self.damping = self.damping + damping

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Roughly, since the variables are scaled to make it one."""
        diagonal.array_w[:] = 1 + self.damping

    def setDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec, add: bool) -> None:
        self.damping = diagonal.array_r + (self.damping if add else -1.0)

    def embed(self, vector: Vector) -> Vector:
        whole = np.zeros(self.problem.start.size)
        whole[self.indices] = vector
        return whole

    def createSubMatrix(
        self, mat: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, reuse: object = None
    ) -> PETSc.Mat:
        indices = rows.indices - mat.getOwnershipRange()[0]
        return _Restricted(self.problem, indices).matrix(mat.comm, len(indices))


class _Preconditioner:
    def apply(self, pc: PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        operator = pc.getOperators()[0].getPythonContext()
        problem = operator.problem
        free = operator.embed(np.ones(len(operator.indices))) > 0
        dual = problem.scale * operator.embed(source.array_r)
        image = problem.scale * problem.scaling.precondition(dual, free)
        target.array_w[:] = image[operator.indices]


class _Iterate(NamedTuple):
    z: Vector
    value: float
    gradient: Vector
    hessian: Action
    level: float  # the value less the start's, to more digits than that difference has


class _Problem:
    """The objective in variables of order one, since TAO's tolerances and radii are absolute."""

    def __init__(
        self,
        objective: Objective,
        start: Vector,
        solver: HessianSolver,
        scaling: Scaling,
        budget: Budget,
    ) -> None:
        self.objective = objective
        self.start = start
        self.solver = solver
        self.scaling = scaling
        self.budget = budget
        self.scale = np.sqrt(scaling.diagonal)
        self.unit = 1.0
        self.shells: list[Shell] = []
        self.last = self.best = _Iterate(start, *objective(start), level=0.0)
        self.refusal: HDSAError | None = None  # from the last control where the model failed
        self._exception: BaseException | None = None

    @property
    def exception(self) -> BaseException | None:
        """What a callback raised. It must not unwind through PETSc, so it waits here."""
        return next(filter(None, [self._exception, *(s.failure for s in self.shells)]), None)

    def control(self, x: PETSc.Vec) -> Vector:
        return self.start + self.unit * x.array_r / self.scale

    def move(self, z: Vector) -> None:
        if not anywhere(self.scaling.comm, z != self.last.z):
            return
        self.budget.actions -= EVALUATION_COST
        value, gradient, hessian = self.objective(z)
        best = self.best
        if not np.isfinite(value):
            raise HDSAError("The objective is NaN or infinite.")
        change = value - best.value
        # Near the minimum the values differ by round-off alone, but the gradients still tell.
        if abs(change) <= 1e-7 * abs(value):
            change = self.scaling.layout.dot(gradient + best.gradient, z - best.z) / 2
        self.last = _Iterate(z, value, gradient, hessian, best.level + change)
        if change < 0:
            self.best = self.last

    def _try_to_move(self, x: PETSc.Vec) -> bool:
        try:
            if not self.exception:
                self.move(self.control(x))
                return True
        except HDSAError as error:
            self.refusal = error
        except BaseException as error:
            self._exception = error
        return False

    def evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        """Where the model cannot be solved, a higher value makes TAO step back."""
        penalty = 0.0 if self._try_to_move(x) else 1 + 2 * abs(self.last.level) / self.unit**2
        gradient.array_w[:] = self.last.gradient * self.scaling.optimised / (self.scale * self.unit)
        return self.last.level / self.unit**2 + penalty

    def prepare(self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, _: PETSc.Mat) -> None:
        self._try_to_move(x)
        hessian.getPythonContext().damping = 0.0
        hessian.assemble()

    def monitor(self, tao: PETSc.TAO) -> None:
        if self.exception or self.budget.is_spent:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_MAXFCN)

    def hessian(self, vector: Vector) -> Vector:
        if not self.solver.is_by_differences:  # else it is a secant's, and costs nothing
            self.solver.steps += 1
            self.budget.actions -= 1
        weights = self.scaling.optimised / self.scale
        with self.solver.solving_to(self.budget.cg_tolerance / 100):
            return weights * self.last.hessian(weights * vector)

    def residual(self, box: Box) -> float:
        """The length of a projected gradient step."""
        z = self.last.z
        gradient = self.last.gradient
        return self.scaling.norm(np.clip(z - gradient / self.scale**2, *box) - z)


@stage("optimise")
def minimise(
    objective: Objective,
    start: Vector,
    bounds: Box,
    solver: HessianSolver,
    scaling: Scaling,
    budget: Budget,
) -> tuple[Vector, str | None]:
    """The best control found, and the reason if it is not a minimum."""
    if "tao_max_it" in solver.parameters:
        budget.actions = np.inf
    if solver.is_by_differences:
        budget.cg_steps = UNDAMPED_SOLVE.steps
    box = Box(*(np.where(scaling.optimised, bound, start) for bound in bounds))
    problem = _Problem(objective, start, solver, scaling, budget)
    problem.unit = problem.residual(box)
    budget.actions -= EVALUATION_COST
    budget.first_gradient = max(budget.first_gradient, problem.unit)
    round_off = 1e-12 * scaling.norm(start)
    target = max(budget.tolerance * budget.first_gradient, round_off)
    if problem.unit <= target:
        return start, None
    options = {key: value for key, value in solver.parameters.items() if key.startswith("tao_")}
    if options.get("tao_type") in QUADRATIC_TYPES:
        first = {"tao_max_it": QUADRATIC_STEPS, **options}
        problem.start, _ = _run_tao(problem, box, target, first)
        del options["tao_type"]
    z, reason = _run_tao(problem, box, target, options)
    # TAO's line search often gives up a few digits short of the target.
    enough = max(min(1e3 * target, 1e-2 * problem.unit), target, 1e4 * round_off)
    return z, None if problem.residual(box) <= enough else reason


def _run_tao(problem: _Problem, box: Box, target: float, options: Parameters) -> tuple[Vector, str]:
    solver = problem.solver
    scaling = problem.scaling
    start = problem.start
    hessian = _Restricted(problem, np.arange(start.size)).matrix(scaling.comm, start.size)
    x, low, high, gradient = (hessian.createVecRight() for _ in range(4))
    for vec, bound in zip((low, high), box):
        scaled = (bound - start) * problem.scale / problem.unit
        vec.array_w[:] = np.clip(scaled, PETSc.NINFINITY, PETSc.INFINITY)
    x.zeroEntries()
    tao = PETSc.TAO().create(scaling.comm)
    tao.setSolution(x)
    tao.setVariableBounds(low, high)
    tao.setObjectiveGradient(problem.evaluate, gradient)
    tao.setHessian(problem.prepare, hessian)
    tao.setMonitor(problem.monitor)
    parameters = {
        "tao_type": "bnls",
        "tao_gatol": target / problem.unit,
        "tao_grtol": 0.0,
        "tao_max_it": 1000,
        "tao_bnk_init_type": "constant",
        "tao_bnk_as_type": "bertsekas",
        "tao_bnk_as_tol": 1e-8,
        "tao_trust0": 1e6,
        "tao_bnk_ksp_rtol": problem.budget.cg_tolerance,
        "tao_bnk_ksp_max_it": solver.parameters.get("ksp_max_it", problem.budget.cg_steps),
        "tao_bnk_pc_type": "none",
        **options,
    }
    try:
        try:
            petsctools.OptionsManager(parameters, "hdsa_").set_from_options(tao)
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1]
            raise HDSAError(
                f"TAO rejects the tao_* options in solver_parameters: {cause}"
            ) from None
        if tao.getType() in NEWTON_TYPES:
            tao.getKSP().pc.setType("python")
            tao.getKSP().pc.setPythonContext(_Preconditioner())
        try:
            tao.solve()
            z = problem.control(x)
            reason = reason_name(tao)
        except PETSc.Error as error:  # the line search gives up so where there is no lower limit
            raise_interrupt(error)
            if error.__cause__ is not None:  # a fault in a callback
                raise
            z = problem.best.z
            reason = "the line search failed"
            x.array_w[:] = (z - start) * problem.scale / problem.unit
        failure = problem.exception
        if isinstance(failure, HDSAError) and anywhere(scaling.comm, problem.last.z != start):
            return problem.best.z, str(failure)  # the search has left where the model is regular
        if failure:
            raise failure
        problem.move(z)
        # TAO's iterate lies on a bound exactly, but its image need not.
        z = np.select([x.array_r <= low.array_r, x.array_r >= high.array_r], box, z)
        return np.clip(z, *box), f"{reason}. {problem.refusal or ''}".strip()
    finally:
        for item in (tao, hessian, x, low, high, gradient):
            item.destroy()
