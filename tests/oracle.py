"""Small problems with dense matrices, and the paper's formulae on those."""

import numpy as np
import scipy.linalg
import scipy.optimize
from firedrake import *
from firedrake.adjoint import *
from helpers import combine, dense, function, mass_and_stiffness, recording, values

from firedrake_hdsa import DiscrepancyPrior, update_control


class Small:
    """A linear problem with 7 state and 4 control unknowns, and a cross term."""

    def __init__(self):
        mesh = UnitIntervalMesh(3)
        self.V, self.Z = V, Z = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
        (x,), w, v = SpatialCoordinate(mesh), TrialFunction(V), TestFunction(V)
        a, target = w.dx(0) * v.dx(0) * dx + w * v * ds, Function(V).interpolate(1 + sin(3 * x))
        self.u, z = Function(V), Function(Z)
        with recording():
            solve(a == 3 * z * v * dx, self.u)
            J = assemble(((self.u - target) ** 2 / 2 + z**2 / 20 + self.u * z / 10) * dx)
            self.Jhat = ReducedFunctional(J, Control(z))
        (self.M, self.K), (self.Mz, self.Kz) = mass_and_stiffness(V), mass_and_stiffness(Z)
        self.C, self.target = dense(TrialFunction(Z) * v * dx) / 10, values(target)
        self.S = np.linalg.solve(dense(a), 30 * self.C)
        self.H, gradient = self.quadratic(np.zeros(7), np.zeros((7, 4)))
        self.z = -np.linalg.solve(self.H, gradient)
        self.Ju = self.M @ (self.S @ self.z - self.target) + self.C @ self.z
        self.optimum = function(Z, self.z)

    def quadratic(self, offset, slope):
        """The Hessian, and the gradient at 0, with the discrepancy offset + slope z."""
        S = self.S + slope
        H = S.T @ self.M @ S + self.Mz / 10 + S.T @ self.C + self.C.T @ S
        return H, S.T @ self.M @ (offset - self.target) + self.C.T @ offset

    def runs(self, controls, data):
        return [
            (function(self.Z, z), function(self.V, self.S @ z + y)) for z, y in zip(controls, data)
        ]

    def A(self, z):
        """δ(z, θ) = A(z) θ"""
        return np.hstack([np.eye(7), np.kron(np.eye(7), z @ self.Mz)])

    @property
    def B(self):
        slope = np.hstack([np.zeros((4, 7)), np.kron(self.Ju, self.Mz)])
        return (self.S.T @ self.M + self.C.T) @ self.A(self.z) + slope

    def precision(self, gamma, epsilon, zeta, control_epsilon=0.0):
        """M_θ. The controls are averaged over with the covariance Q⁻¹."""
        D, E, Mz = epsilon * self.K + self.M, control_epsilon * self.Kz + self.Mz, self.Mz
        L, Mzz = gamma**2 * D @ np.linalg.solve(self.M, D), Mz @ self.z
        spread = zeta**2 * E @ np.linalg.solve(Mz, E)
        return np.block(
            [[L, np.kron(L, Mzz)], [np.kron(L, Mzz).T, np.kron(L, spread + np.outer(Mzz, Mzz))]]
        )

    def posterior(self, controls, data, alpha, noise, **prior):
        """The mean and the covariance of θ. The SVD keeps them accurate for any α."""
        root = np.linalg.inv(scipy.linalg.cholesky(self.precision(**prior)))
        W = np.kron(
            np.eye(len(controls)), scipy.linalg.cholesky(self.M) if noise == "L2" else np.eye(7)
        )
        U, s, Vt = np.linalg.svd(
            W @ np.vstack([self.A(z) for z in controls]) @ root, full_matrices=False
        )
        s[s < 1e-13 * s[0]] = 0
        mean = root @ Vt.T @ (s / (s**2 + alpha) * (U.T @ W @ np.ravel(data)))
        return mean, root @ (np.eye(len(root)) - Vt.T * (s**2 / (s**2 + alpha)) @ Vt) @ root.T


def offset_alone(V, optimum):
    """A prior with no gain. With one run at the optimum, δ is then that run's discrepancy."""
    return DiscrepancyPrior(V, optimum, gamma=1, epsilon=0.01, zeta=1)


class Source:
    """A quadratic problem, with dense matrices from a serial copy of the mesh."""

    def __init__(self, beta=1e-3, comm=COMM_WORLD, cells=24):
        self.V = V = FunctionSpace(UnitIntervalMesh(cells, comm=comm), "CG", 1)
        (self.x,), w, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
        self.a, self.m, self.beta = w.dx(0) * v.dx(0) * dx + w * v * ds, w * v * dx, beta
        self.target = Function(V).interpolate(sin(5 * self.x))
        self.shift = Function(V).interpolate(cos(5 * self.x) / 2)
        self.order = np.argsort(values(Function(V).interpolate(self.x)))
        if comm is not COMM_SELF:
            twin = Source(beta, COMM_SELF, cells)
            self.M, A = (dense(form)[np.ix_(twin.order, twin.order)] for form in (twin.m, twin.a))
            self.S = np.linalg.solve(A, self.M)
            self.H = self.S.T @ self.M @ self.S + beta * self.M

    def solve(self, z):
        u = Function(self.V)
        solve(self.a == action(self.m, z), u)
        return u

    def record(self, sign=1, riesz_map=None, **options):
        z = Function(self.V)
        with recording():
            self.u = self.solve(z)
            J = assemble(sign * ((self.u - self.target) ** 2 + Constant(self.beta) * z**2) / 2 * dx)
            return ReducedFunctional(J, Control(z, riesz_map=riesz_map), **options)

    def array(self, f):
        return values(f)[self.order]

    def field(self, array):
        f = Function(self.V).interpolate(self.x)
        f.dat.data[:] = array[np.rint(f.dat.data_ro * (len(array) - 1)).astype(int)]
        return f

    def minimum(self, shift, bounds=(-np.inf, np.inf)):
        R = scipy.linalg.cholesky(self.H)
        rhs = np.linalg.solve(R.T, self.S.T @ self.M @ (self.array(self.target) - shift))
        return scipy.optimize.lsq_linear(R, rhs, bounds, method="bvls", tol=1e-15).x

    def run(self, z):
        return z, combine((1, self.solve(z)), (1, self.shift))

    def update(self, Jhat, optimum, **options):
        z = self.field(optimum)
        options = {"prior": offset_alone(self.V, z), "alpha": 1e-20, **options}
        return self.array(update_control(Jhat, z, self.u, [self.run(z)], **options))

    def gradient(self, z, shift=0.0):
        return self.H @ z + self.S.T @ self.M @ (shift - self.array(self.target))


def assert_covariance(samples, mean, covariance):
    """Within sampling error in every direction, however small the variance there."""
    count, size = samples.shape
    white = scipy.linalg.solve_triangular(
        np.linalg.cholesky(covariance), (samples - mean).T, lower=True
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(white @ white.T / count - np.eye(size)).max() < 5.5 / np.sqrt(count)
    assert abs((white**2).mean() - 1) < 4 * np.sqrt(2 / white.size)
