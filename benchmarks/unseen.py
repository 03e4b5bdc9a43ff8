"""Pairs that had no part in choosing any default or threshold. Keep it so, or write new ones.

The first six lack local physics. The others lack something that no local term describes.
"""

from dense import Pair
from firedrake import *
from pairs import Hill, coupled, fixed, flux, scalar


class Cable(Pair):
    """A cable is drawn through the heater, and its resistance adds heat where it is hot."""

    beta = 1e-3

    def target(self, x, y):
        return x * (1.4 - 0.5 * cos(2 * pi * y))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        F = 0.4 * flux(u, v) + (2 * u - z) * v
        if high:
            F += (1.2 * u.dx(0) - 0.5 * u**2) * v
        return F * dx(degree=3) + 0.5 * u * v * ds, u, [DirichletBC(V, 0, 1)]


class Brake(Pair):
    """A disc turns under its pad, and the wind cools one side of it more."""

    beta = 5e-4

    def target(self, x, y):
        return 0.6 + exp(-8 * ((x - 0.7) ** 2 + (y - 0.5) ** 2))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        turning = 3 * ((x - 0.5) * u.dx(1) - (y - 0.5) * u.dx(0)) if high else 0
        loss = 0.6 + 1.6 * y**2 if high else 1
        return (0.3 * flux(u, v) + (turning - z) * v) * dx + loss * u * v * ds, u, []


class Settler(Pair):
    """Particles sink, more slowly where they crowd, and are modelled as sinking alike."""

    beta = 2e-3

    def target(self, x, y):
        return (1 - y) * (0.5 + 0.3 * sin(pi * x)) + 0.1

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        sinking = 0.9 * u * exp(-1.5 * u) if high else 0.4 * u
        F = 0.12 * flux(u, v) + sinking * v.dx(1) + (u - z) * v
        return F * dx(degree=3) + 0.5 * u * v * ds(3), u, []


class Chiller(Hill):
    """An actuator works less well where it has already done much."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        efficiency = 1.15 - 0.45 * u if high else 1
        return (flux(u, v) - efficiency * z * v) * dx(degree=3), u, fixed(V)


class Gasket(Pair):
    """A seal is harder to compress than was thought, and is glued to a backing that stiffens."""

    beta, space = 2e-3, staticmethod(VectorFunctionSpace)

    def target(self, x, y):
        return as_vector([0.15 * x * (1 - 0.8 * y), 0.1 * x * x])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        bulk, backing = (2.5, 0.3 + 30 * inner(u, u)) if high else (1, 0.5)
        F = 2 * inner(sym(grad(u)), grad(v)) + bulk * div(u) * div(v) + inner(backing * u - z, v)
        return F * dx(degree=4), u, [DirichletBC(V, 0, 1)]


class Permafrost(Pair):
    """The ground conducts twice as well where it is frozen."""

    beta = 1e-3

    def target(self, x, y):
        return y - 0.5 + 0.8 * y * (1 - y) * cos(pi * x)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = 0.75 - 0.25 * tanh(6 * u) if high else 0.75
        return (k * flux(u, v) - z * v) * dx(degree=4), u, [DirichletBC(V, y - 0.5, (3, 4))]


class Casing(Pair):
    """Non-local: a metal casing carries heat from one wall to another."""

    beta = 1e-3

    def target(self, x, y):
        return 0.4 + x * x + 0.3 * sin(pi * y)

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (0.5 * flux(u, v) - z * v) * dx + 0.8 * u * v * ds, u, []
        W, w, (u, c), (v, r), x, y = coupled(mesh, 2)
        inside = 0.5 * flux(u, v) - z * v + 3 * flux(c, r) + 5 * c * r
        return inside * dx + 2 * (u - c) * (v - r) * ds, w, []


class Ions(Hill):
    """Non-local: charges drift apart in their own electric field."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, p), (v, r), x, y = coupled(mesh, 2)
        F = flux(u, v) + u * flux(p, v) - z * v + flux(p, r) - 12 * u * r
        return F * dx(degree=3), w, [*fixed(W.sub(0)), DirichletBC(W.sub(1), 0, (1, 3))]


class Biofilm(Pair):
    """A hidden second field: the culture makes an acid, which washes downstream and kills it."""

    beta = 2e-3

    def target(self, x, y):
        return 0.5 + 0.6 * y * sin(pi * x)

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (0.15 * flux(u, v) + (1.8 * u - z) * v) * dx, u, []
        W, w, (u, a), (v, r), x, y = coupled(mesh, 2)
        F = 0.15 * flux(u, v) + ((1 + 3 * a) * u - z) * v + 0.05 * flux(a, r) + (a.dx(0) - u) * r
        return F * dx(degree=3), w, [DirichletBC(W.sub(1), 0, 1)]


class Felt(Hill):
    """A rough coefficient: the density of a mat varies on several scales."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        lumps = sin(7 * x + 3 * y) * cos(9 * y - 2 * x) + 0.7 * sin(19 * x - 11 * y)
        k = exp(0.7 * lumps) if high else 1
        return (k * flux(u, v) - z * v) * dx(degree=4), u, fixed(V)


class Wires(Pair):
    """A rough coefficient: the heat comes from wires, which lie closer together at one side."""

    beta = 1e-3

    def target(self, x, y):
        return 0.8 + 0.4 * cos(pi * y) * x

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        share = (2 + 1.5 * x) * sin(3 * pi * x * (1 + x)) ** 4 if high else 1
        return (0.2 * flux(u, v) + (u - share * z) * v) * dx(degree=6) + 0.4 * u * v * ds, u, []


class Bracket(Pair):
    """Only a finer mesh: the cheap one is too stiff in bending."""

    beta, space = 1.0, staticmethod(VectorFunctionSpace)

    def mesh(self, refinement):
        cells = 3 if refinement == 1 else 9
        return RectangleMesh(3 * cells, cells, 1.0, 0.3, comm=COMM_SELF)

    def target(self, x, y):
        return as_vector([0, 0.1 * x * x * (2 - x)])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        F = 2 * inner(sym(grad(u)), grad(v)) + 3 * div(u) * div(v) - inner(z, v)
        return F * dx, u, [DirichletBC(V, 0, 1)]


LOCAL = [Cable, Brake, Settler, Chiller, Gasket, Permafrost]
NOT_LOCAL = [Casing, Ions, Biofilm, Felt, Wires, Bracket]
