"""A pair of models in dense algebra, whose optima owe nothing to a tape or to the package.

The expensive model has other physics and a mesh twice as fine, as another code would.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse
from firedrake import *
from firedrake.adjoint import *
from scipy.sparse.linalg import splu

from firedrake_hdsa import RunResult


def csr(tensor):
    starts, columns, values = tensor.petscmat.getValuesCSR()
    return sparse.csr_matrix((values, columns, starts), shape=tensor.petscmat.getSize())


def get(function):
    return np.concatenate([dat.data_ro.ravel() for dat in function.dat])


def put(function, values):
    with function.dat.vec_wo as vec:
        vec.array[:] = values
    return function


class Equation:
    """F(u, z) = 0, by Newton's method from the last solution."""

    def __init__(self, F, u, z, bcs):
        self.u, self.z, self.bcs = u, z, bcs
        self.by_state, self.by_control = derivative(F, u), derivative(F, z)
        parameters = {"snes_linesearch_type": "nleqerr", "snes_rtol": 1e-12, "snes_atol": 1e-12}
        self.solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(F, u, bcs), solver_parameters=parameters
        )
        free = put(Function(u.function_space()), 1.0)
        for bc in bcs:
            bc.zero(free)
        self.free = sparse.diags(get(free))

    def state(self, z):
        last = get(self.u)
        put(self.z, z)
        try:
            self.solver.solve()
        except ConvergenceError:
            if not self.solver.snes.getFunctionNorm() < 1e-10:  # else round-off stopped it
                put(self.u, last)
                raise
        return get(self.u)

    def _matrices(self):
        A = csr(assemble(self.by_state, bcs=self.bcs, mat_type="aij"))
        return splu(A.tocsc()), self.free @ csr(assemble(self.by_control, mat_type="aij"))

    def response(self):
        """∂u/∂z at the last solution."""
        factor, B = self._matrices()
        return -factor.solve(B.toarray())

    def adjoint(self, weight):
        factor, B = self._matrices()
        return -B.T @ factor.solve(weight, "T")


def minimum(evaluate, z, H):
    """BFGS in variables that make H the identity. ``evaluate`` gives a value and a gradient."""
    scale = evaluate(z)[0]
    basis = np.sqrt(scale) * np.linalg.inv(scipy.linalg.cholesky(H))

    def scaled(x):
        try:
            value, gradient = evaluate(z + basis @ x)
        except ConvergenceError:
            return 1e3, 0 * x
        return value / scale, basis.T @ gradient / scale

    options = {"gtol": 1e-8, "maxiter": 200}
    return z + basis @ scipy.optimize.minimize(scaled, 0 * z, jac=True, options=options).x


class Pair:
    """Subclasses give ``beta``, ``target(x, y)`` and ``equation(mesh, z, high)``: F, u and bcs.

    The state is the first field of u.
    """

    space, smoothing = staticmethod(FunctionSpace), 0.0

    def mesh(self, refinement):
        return UnitSquareMesh(12 * refinement, 12 * refinement, comm=COMM_SELF)

    def observed(self, x, y):
        return 1

    def __init__(self):
        self.low, self.high = map(self._equation, (False, True))
        self.V, self.Z = self.low.u.function_space(), self.low.z.function_space()
        fine = self.high.u.subfunctions[0].function_space().collapse()
        self.prolong = csr(
            assemble(interpolate(TrialFunction(self.Z), self.high.z.function_space()))
        )
        self.restrict = csr(assemble(interpolate(TrialFunction(fine), self.V)))
        self.restrict.resize(self.V.dim(), self.high.u.function_space().dim())
        self.goal = Function(self.V).interpolate(self.target(*SpatialCoordinate(self.V.mesh())))
        J = self.objective(self.low.u, self.low.z)
        self.J_uu, self.J_zz = (
            csr(assemble(derivative(derivative(J, f), f))).toarray()
            for f in (self.low.u, self.low.z)
        )

    def _equation(self, high):
        z = Function(self.space(self.mesh(1 + high), "CG", 1))
        F, u, bcs = self.equation(z.function_space().mesh(), z, high)
        return Equation(F, u, z, bcs)

    def objective(self, u, z):
        weight = self.observed(*SpatialCoordinate(self.V.mesh()))
        penalty = inner(z, z) + Constant(self.smoothing) * inner(grad(z), grad(z))
        return (weight * (u - self.goal) ** 2 + Constant(self.beta) * penalty) / 2 * dx

    def value(self, u, z):
        """The objective, and its derivative by u."""
        misfit = u - get(self.goal)
        return (misfit @ self.J_uu @ misfit + z @ self.J_zz @ z) / 2, self.J_uu @ misfit

    def run(self, z):
        return self.restrict @ self.high.state(self.prolong @ z)

    def _cheap(self, z):
        value, weight = self.value(self.low.state(z), z)
        return value, self.J_zz @ z + self.low.adjoint(weight)

    def _true(self, z):
        value, weight = self.value(self.run(z), z)
        return value, self.J_zz @ z + self.prolong.T @ self.high.adjoint(self.restrict.T @ weight)

    def gauss_newton(self, z):
        self.low.state(z)
        response = self.low.response()
        return response.T @ self.J_uu @ response + self.J_zz

    @cached_property
    def z_low(self):
        z = np.zeros(self.Z.dim())
        for _ in range(2):
            z = minimum(self._cheap, z, self.gauss_newton(z))
        return z

    @cached_property
    def z_best(self):
        return minimum(self._true, self.z_low, self.gauss_newton(self.z_low))

    def true_objective(self, z):
        z = z if isinstance(z, np.ndarray) else get(z)
        return self.value(self.run(z), z)[0]

    def gap_left(self, z):
        """In percent."""
        before, best, found = map(self.true_objective, (self.z_low, self.z_best, z))
        return 100 * (found - best) / (before - best)

    def simulator(self, z):
        return put(Function(self.V), self.run(get(z)))

    def adjoint_simulator(self, z):
        """With the objective and its gradient."""
        value, gradient = self._true(get(z))
        dual = put(Cofunction(self.Z.dual()), gradient)
        return RunResult(self.simulator(z), objective=value, gradient=dual)

    def noisy_simulator(self, level, seed):
        """With independent noise at each node, of ``level`` times the root mean square."""
        rng = np.random.default_rng(seed)

        def simulator(z):
            u = self.run(get(z))
            return put(
                Function(self.V), u + level * np.sqrt(np.mean(u**2)) * rng.normal(size=u.size)
            )

        return simulator

    def probe_simulator(self, level=0.0, seed=0, count=4):
        """Only the values at ``count`` × ``count`` probes, with noise as in `noisy_simulator`."""
        rng, mesh = np.random.default_rng(seed), self.V.mesh()
        corners, shares = mesh.coordinates.dat.data_ro, (np.arange(count) + 0.5) / count
        grid = np.array([(a, b) for a in shares for b in shares])
        points = corners.min(axis=0) + grid * np.ptp(corners, axis=0)
        evaluate = PointEvaluator(mesh, points).evaluate

        def simulator(z):
            u = evaluate(self.simulator(z))
            u = u + level * np.sqrt(np.mean(u**2)) * rng.normal(size=u.shape)
            return RunResult((points, u), partial=True)

        return simulator

    @cached_property
    def taped(self):
        """(Jhat, optimum, state), as a user's script would have them."""
        z = put(Function(self.Z), self.z_low)
        F, u, bcs = self.equation(self.V.mesh(), z, False)
        with set_working_tape(Tape()):
            continue_annotation()
            control = Control(z, riesz_map="H1" if self.smoothing else "L2")
            solve(F == 0, u, bcs, solver_parameters={"snes_rtol": 1e-11, "snes_atol": 1e-12})
            Jhat = ReducedFunctional(assemble(self.objective(u, z)), control)
            pause_annotation()
        return Jhat, z.copy(deepcopy=True), u
