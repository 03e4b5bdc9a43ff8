"""Pairs of a cheap and an expensive model, for the benchmarks and the tests."""

from functools import cached_property

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import minimize_control, refine_control


class Problem:
    """Subclasses give ``Z``, ``solve(z, high)`` and ``objective(state, z)``."""

    bounds = None

    def record(self, high, start=None):
        z = Function(self.Z) if start is None else start.copy(deepcopy=True)
        with set_working_tape(Tape()):
            continue_annotation()
            Jhat = ReducedFunctional(*self.taped(z, high))
            pause_annotation()
        return Jhat, self._state

    def taped(self, z, high):
        self._state = self.solve(z, high)
        return self.objective(self._state, z), Control(z)

    def minimise(self, Jhat):
        return minimize_control(Jhat, bounds=self.bounds, check=False)

    @cached_property
    def low(self):
        """The arguments (Jhat, optimum, state)."""
        Jhat, state = self.record(False)
        return Jhat, self.minimise(Jhat), state

    def high_fidelity(self, z):
        return self.solve(z, True)

    def true_objective(self, z):
        return self.objective(self.high_fidelity(z), z)

    @cached_property
    def first_run(self):
        return self.low[1], self.high_fidelity(self.low[1])

    def slope(self, Jhat, z):
        """The size of pyadjoint's own gradient at ``z``, less what the bounds hold."""
        with set_working_tape(Jhat.tape):
            Jhat(z)
            gradient = Jhat.derivative()
        values, slopes = z.dat.data_ro, gradient.dat.data_ro
        lower, upper = self.bounds or (-np.inf, np.inf)
        is_held = ((values <= lower) & (slopes > 0)) | ((values >= upper) & (slopes < 0))
        return z.comm.allreduce(np.sum((slopes * ~is_held) ** 2)) ** 0.5

    @cached_property
    def best(self):
        """The high-fidelity optimum, which a user would not have.

        The package only searches for it. pyadjoint's gradient of the expensive model certifies it.
        """
        options = {"bounds": self.bounds, "check": False}
        start = refine_control(*self.low, self.high_fidelity, budget=3, **options).control
        Jhat, _ = self.record(True, start)
        found = self.minimise(Jhat)
        assert self.slope(Jhat, found) < 1e-6 * self.slope(Jhat, self.low[1])
        return found

    @cached_property
    def extremes(self):
        return self.true_objective(self.low[1]), self.true_objective(self.best)

    def gap_closed(self, z):
        before, best = self.extremes
        return (before - self.true_objective(z)) / (before - best)


class AdvectionDiffusion(Problem):
    """The paper's first example. Its figures need the source 100 z, where it prints z."""

    def __init__(self, source=100.0, cells=199, comm=COMM_WORLD):
        self.Z = self.V = FunctionSpace(UnitIntervalMesh(cells, comm=comm), "CG", 1)
        (x,) = SpatialCoordinate(self.V.mesh())
        self.source = Constant(source)
        self.target = Function(self.V).interpolate(50 - 30 * (x - 0.5) ** 2)

    def solve(self, z, high):
        u, w, v = Function(self.V), TrialFunction(self.V), TestFunction(self.V)
        a = (w.dx(0) * v.dx(0) + Constant(0.5 * high) * w.dx(0) * v) * dx + 2 * w * v * ds
        solve(a == self.source * z * v * dx, u)
        return u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 / 2 + 5 * z**2) * dx)


class Stokes(Problem):
    """The paper's second example: Stokes, corrected towards Navier-Stokes."""

    def __init__(self, n=10, mu=0.5):
        mesh = UnitSquareMesh(n, n, quadrilateral=True)
        x, y = SpatialCoordinate(mesh)
        regions = And(And(0.2 < x, x < 0.8), And(0.1 < y, y < 0.4)), y < 0.5
        marks = [
            Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(r, 1, 0))
            for r in regions
        ]
        mesh = RelabeledMesh(mesh, marks, [11, 12])
        patch = Submesh(mesh, 2, 11)
        x, y = SpatialCoordinate(mesh)
        self.V = W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        self.Z, self.mu = VectorFunctionSpace(patch, "CG", 2), mu
        self.on_patch = Measure("dx", patch, intersect_measures=(Measure("dx", mesh),))
        self.bcs = [
            DirichletBC(W.sub(0).sub(0), 6 * y * (1 - y), 1),
            DirichletBC(W.sub(0).sub(1), -2 * sin(2 * pi * x) ** 2, 4),
        ]

    def solve(self, z, high):
        w, (u, p), (v, q) = Function(self.V), TrialFunctions(self.V), TestFunctions(self.V)
        a = (Constant(self.mu) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        L = inner(Constant([0, -9.81]), v) * dx + inner(z, v) * self.on_patch
        if not high:
            solve(a == L, w, self.bcs)
            return w
        u, inertia = split(w)[0], Constant(1.0)
        F = action(a, w) - L + inertia * inner(grad(u) * u, v) * dx
        options = {"solver_parameters": {"snes_linesearch_type": "bt", "snes_max_it": 20}}
        with stop_annotating():
            solve(a == L, w, self.bcs)
            if self.mu < 0.5:  # Newton's method needs continuation here
                for share in (0.25, 0.5, 0.75):
                    solve(
                        action(a, w) - L + Constant(share) * inner(grad(u) * u, v) * dx == 0,
                        w,
                        self.bcs,
                        **options,
                    )
        solve(F == 0, w, self.bcs, **options)
        return w

    def objective(self, w, z):
        return assemble(w[1] ** 2 / 2 * dx(12)) + assemble(1e-4 / 2 * inner(z, z) * dx)


class Heat(Problem):
    """A heater tracks a ramp. The expensive model adds a draught and radiation."""

    def __init__(self, n=12, steps=8):
        self.Z = self.V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        x, y = SpatialCoordinate(self.V.mesh())
        self.steps, self.target = steps, Function(self.V).interpolate(sin(pi * x) * sin(pi * y))

    def march(self, z, high):
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        w = u if high else TrialFunction(self.V)
        a = (Constant(self.steps) * w * v + 0.1 * inner(grad(w), grad(v))) * dx
        L, bc = (Constant(self.steps) * old + z) * v * dx, DirichletBC(self.V, 0, "on_boundary")
        if high:
            F = a - L + (0.4 * u.dx(0) + 0.5 * u**4) * v * dx
            solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc))
        else:
            solver = LinearVariationalSolver(
                LinearVariationalProblem(a, L, u, bc, constant_jacobian=True)
            )
        for _ in range(self.steps):
            solver.solve()
            old.assign(u)
            yield u

    def solve(self, z, high):
        return [u.copy(deepcopy=True) for u in self.march(z, high)]

    def objective(self, states, z):
        J = assemble(1e-3 * z**2 * dx)
        for n, u in enumerate(states, 1):
            J += assemble((u - Constant(n / self.steps) * self.target) ** 2 * dx) / self.steps
        return J

    def taped(self, z, high):
        self._state = []
        pinned = (self._state.append(Control(u)) or u for u in self.march(z, high))
        return self.objective(pinned, z), Control(z)


class Reaction(Problem):
    """A bounded source in a nonlinear medium. The expensive model adds advection."""

    def __init__(self, n=16, bounds=(0.0, 25.0)):
        self.Z = self.V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        x, y = SpatialCoordinate(self.V.mesh())
        self.bounds, self.target = (
            bounds,
            Function(self.V).interpolate(sin(pi * x) * sin(pi * y) * 2 * y),
        )

    def solve(self, z, high):
        u, v = Function(self.V), TestFunction(self.V)
        F = (inner(grad(u), grad(v)) + (5 * u**3 + Constant(4.0 * high) * u.dx(0) - z) * v) * dx
        solve(F == 0, u, DirichletBC(self.V, 0, "on_boundary"))
        return u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + 1e-5 * z**2) * dx)


class CoarseMesh(Problem):
    """A coarse mesh that misses a wavy conductivity, against a mesh that is six times finer."""

    def __init__(self, n=8):
        self.Z, self.fine = (FunctionSpace(UnitSquareMesh(k, k), "CG", 1) for k in (n, 6 * n))
        x, y = SpatialCoordinate(self.Z.mesh())
        self.V, self.target = (
            self.Z,
            Function(self.Z).interpolate(sin(pi * x) * sin(pi * y) * (1 + x)),
        )

    def solve(self, z, high):
        V = self.fine if high else self.V
        u, w, v, (x, y) = (
            Function(V),
            TrialFunction(V),
            TestFunction(V),
            SpatialCoordinate(V.mesh()),
        )
        kappa = 1 + 0.8 * sin(8 * pi * x) * sin(6 * pi * y)
        source = assemble(interpolate(z, V)) if high else z
        solve(
            kappa * inner(grad(w), grad(v)) * dx == source * v * dx,
            u,
            DirichletBC(V, 0, "on_boundary"),
        )
        return assemble(interpolate(u, self.V)) if high else u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + 1e-5 * z**2) * dx)


class Conductivity(Problem):
    """A hard case: the regularisation dominates, and the conductivity is off by up to 200%."""

    def __init__(self, n=12):
        self.Z = self.V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        x, y = SpatialCoordinate(self.V.mesh())
        self.target = Function(self.V).interpolate(sin(3 * x) * y + 0.3)

    def solve(self, z, high):
        u, w, v = Function(self.V), TrialFunction(self.V), TestFunction(self.V)
        x, y = SpatialCoordinate(self.V.mesh())
        a = (1 + Constant(2.0 * high) * x * y) * inner(grad(w), grad(v)) * dx + 5 * w * v * ds
        solve(a == z * v * dx, u)
        return u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + 1e-2 * z**2) * dx)


class Cube(Problem):
    """Poisson's equation in 3D on CG with GAMG. The expensive model adds a reaction."""

    def __init__(self, n=99):
        self.Z = self.V = FunctionSpace(UnitCubeMesh(n, n, n), "CG", 1)
        x, y, t = SpatialCoordinate(self.V.mesh())
        self.target = Function(self.V).interpolate(64 * x * y * t * (1 - x) * (1 - y) * (1 - t))

    def solve(self, z, high):
        u, w, v = Function(self.V), TrialFunction(self.V), TestFunction(self.V)
        a = (inner(grad(w), grad(v)) + Constant(10.0 * high) * w * v) * dx
        parameters = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
        solve(
            a == z * v * dx, u, DirichletBC(self.V, 0, "on_boundary"), solver_parameters=parameters
        )
        return u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + 1e-4 * z**2) * dx)


class ShallowWater(Problem):
    """Nonlinear shallow water in DG, on GMRES with a field split. The control is the bed.

    The expensive model has more friction.
    """

    parameters = {
        "snes_rtol": 1e-8,
        "ksp_type": "gmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
    }

    def __init__(self, n=8, steps=40):
        mesh = RectangleMesh(2 * n, n, 2.0, 1.0)
        self.V = VectorFunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "DG", 1)
        self.Z, self.steps, (x, y) = FunctionSpace(mesh, "CG", 1), steps, SpatialCoordinate(mesh)
        self.wave = Function(self.Z).interpolate(0.1 * exp(-10 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)))
        bed = Function(self.Z).interpolate(0.2 * sin(pi * x / 2) * y)
        self.data = self.solve(bed, True)

    def march(self, z, high):
        w, old, (v, q) = Function(self.V), Function(self.V), TestFunctions(self.V)
        (u, eta), n, dt = split(w), FacetNormal(self.V.mesh()), Constant(0.02)
        depth, drag = 1 - z + eta, Constant(0.5 if high else 0.1) * sqrt(dot(u, u) + 1e-4)
        F = inner(w - old, TestFunction(self.V)) / dt * dx
        F += (dot(grad(u) * u + drag * u / depth, v) - eta * div(v) - depth * dot(u, grad(q))) * dx(
            degree=4
        )
        F += (avg(eta) + jump(u, n) / 2) * jump(v, n) * dS + eta * dot(v, n) * ds
        F += dot(avg(depth * u) + jump(eta, n) / 2, jump(q, n)) * dS
        solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(F, w), solver_parameters=self.parameters
        )
        old.sub(1).interpolate(self.wave)
        w.assign(old)
        for _ in range(self.steps):
            solver.solve()
            old.assign(w)
            yield w

    def solve(self, z, high):
        return [w.copy(deepcopy=True) for w in self.march(z, high)]

    def objective(self, states, z):
        J = assemble(1e-3 * z**2 * dx)
        for w, data in zip(states, self.data):
            J += assemble((w[2] - data[2]) ** 2 * dx)
        return J

    def taped(self, z, high):
        def remembered(w):
            self._state = w
            return w

        return self.objective(map(remembered, self.march(z, high)), z), Control(z)


class LongLoop(Problem):
    """Nonlinear steps, of which the objective reads the last. The expensive model has a drift."""

    bcs = ()

    def __init__(self, n=16, steps=2000):
        self.Z = self.V = FunctionSpace(UnitSquareMesh(n, n), "CG", 1)
        x, y = SpatialCoordinate(self.V.mesh())
        self.steps, self.target = steps, Function(self.V).interpolate(sin(pi * x) * sin(pi * y))

    def solve(self, z, high):
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        F = (Constant(self.steps) * (u - old) + u**3 + Constant(0.2 * high) * u.dx(0) - z) * v * dx
        F += 0.05 * inner(grad(u), grad(v)) * dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, self.bcs))
        for _ in range(self.steps):
            solver.solve()
            old.assign(u)
        return u

    def objective(self, u, z):
        return assemble(((u - self.target) ** 2 + 1e-1 * z**2) * dx)
