"""Minimisation within bounds, by TAO's projected Newton method."""

from collections.abc import Callable

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import HDSAError
from ..fields.linalg import Shell, reason_name
from ..fields.reporting import stage
from ..fields.vectors import Action, Vector, anywhere
from .bounds import Box
from .hessian import HessianSolver

# From a control to the value, the gradient and the Hessian's action there.
Objective = Callable[[Vector], tuple[float, Vector, Action]]


class _Restricted(Shell):
    """The Hessian on the unknowns ``indices``. TAO asks for one such matrix at each step."""

    def __init__(self, problem: "_Problem", indices: Vector) -> None:
        super().__init__(lambda x: problem.hessian(self.embed(x))[indices] + self.damping * x)
        self.problem, self.indices, self.damping = problem, indices, 0.0
        problem.shells.append(self)

    def shift(self, mat: PETSc.Mat, damping: float) -> None:
        self.damping += damping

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
        problem, free = operator.problem, operator.embed(np.ones(len(operator.indices))) > 0
        dual = problem.scale * operator.embed(source.array_r)
        image = problem.scale * problem.solver.precondition(dual, free)
        target.array_w[:] = image[operator.indices]


class _Problem:
    """The objective in variables of order one, since TAO's tolerances and radii are absolute."""

    def __init__(self, objective: Objective, start: Vector, solver: HessianSolver) -> None:
        self.objective, self.start, self.solver = objective, start, solver
        self.scale, self.unit = np.sqrt(solver.diagonal), 1.0
        self.shells: list[Shell] = []
        self.z, self.level = start, 0.0
        self.value, self.gradient, self._action = objective(start)
        self.failure: Exception | None = None

    def control(self, x: PETSc.Vec) -> Vector:
        return self.start + self.unit * x.array_r / self.scale

    def move(self, z: Vector) -> None:
        if not anywhere(self.solver.comm, z != self.z):
            return
        value, gradient, self._action = self.objective(z)
        change = value - self.value
        # Near the minimum the values differ by round-off alone, but the gradients still tell.
        if abs(change) <= 1e-7 * abs(value):
            change = self.solver.layout.dot(gradient + self.gradient, z - self.z) / 2
        self.z, self.value, self.gradient, self.level = z, value, gradient, self.level + change

    def evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        penalty = 0.0
        try:
            self.move(self.control(x))
        except HDSAError as error:  # the model cannot be solved there, so make TAO step back
            self.failure, penalty = error, 1 + 2 * abs(self.level) / self.unit**2
        gradient.array_w[:] = self.gradient * self.solver.optimised / (self.scale * self.unit)
        return self.level / self.unit**2 + penalty

    def prepare(
        self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, approximation: PETSc.Mat
    ) -> None:
        self.move(self.control(x))
        hessian.getPythonContext().damping = 0.0
        hessian.assemble()

    def hessian(self, vector: Vector) -> Vector:
        self.solver.steps += 1
        weights = self.solver.optimised / self.scale
        return weights * self._action(weights * vector)

    def residual(self, lower: Vector, upper: Vector) -> float:
        """The length of a projected gradient step."""
        moved = np.clip(self.z - self.gradient / self.scale**2, lower, upper) - self.z
        return self.solver.norm(moved)


@stage("optimise")
def minimise(
    objective: Objective, start: Vector, bounds: Box, solver: HessianSolver
) -> tuple[Vector, str | None]:
    """The best control found, and the reason if it is not a minimum."""
    comm, start = solver.comm, np.clip(start, *bounds)
    lower, upper = (np.where(solver.optimised, bound, start) for bound in bounds)
    problem = _Problem(objective, start, solver)
    problem.unit = problem.residual(lower, upper)
    floor = 1e-12 * solver.norm(start)
    if problem.unit <= floor:
        return start, None
    hessian = _Restricted(problem, np.arange(start.size)).matrix(comm, start.size)
    x, low, high, gradient = (hessian.createVecRight() for _ in range(4))
    for vec, bound in ((low, lower), (high, upper)):
        scaled = (bound - start) * problem.scale / problem.unit
        vec.array_w[:] = np.clip(scaled, PETSc.NINFINITY, PETSc.INFINITY)
    x.zeroEntries()
    tao = PETSc.TAO().create(comm)
    tao.setSolution(x)
    tao.setVariableBounds(low, high)
    tao.setObjectiveGradient(problem.evaluate, gradient)
    tao.setHessian(problem.prepare, hessian)
    parameters = {
        "tao_type": "bnls",
        "tao_gatol": max(1e-9, floor / problem.unit),
        "tao_grtol": 0.0,
        "tao_max_it": 1000,
        "tao_bnk_init_type": "constant",
        "tao_bnk_as_type": "bertsekas",
        "tao_bnk_as_tol": 1e-8,
        "tao_trust0": 1e6,
        "tao_bnk_ksp_rtol": 1e-5,
        "tao_bnk_ksp_max_it": solver.parameters["ksp_max_it"],
        "tao_bnk_pc_type": "none",
        **{key: value for key, value in solver.parameters.items() if key.startswith("tao_")},
    }
    options = petsctools.OptionsManager(parameters, "hdsa_")
    try:
        options.set_from_options(tao)
        tao.getKSP().pc.setType("python")
        tao.getKSP().pc.setPythonContext(_Preconditioner())
        tao.solve()
        for shell in problem.shells:
            if shell.failure:
                raise shell.failure
        problem.move(problem.control(x))
        done = problem.residual(lower, upper) <= max(1e-6 * problem.unit, 1e4 * floor)
        reason = f"{reason_name(tao)}. {problem.failure or ''}".strip()
        # TAO's iterate lies on a bound exactly, but its image need not.
        z = np.where(
            x.array_r <= low.array_r, lower, np.where(x.array_r >= high.array_r, upper, problem.z)
        )
        return np.clip(z, lower, upper), None if done else reason
    finally:
        tao.destroy()
        hessian.destroy()
