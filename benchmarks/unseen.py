"""Pairs that had no part in choosing the terms or their safeguard. Keep it so, or write new ones.

The first four lack local physics, though not exactly a term of the package. The others lack
something that no local term describes.
"""

from dense import Pair
from firedrake import *
from pairs import Hill, coupled, fixed, flux, scalar


class Weld(Pair):
    """The work piece moves under the torch, and conducts worse where it is hot."""

    beta = 3e-4

    def target(self, x, y):
        return 1.5 * x * exp(-6 * (y - 0.45) ** 2)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k, speed = (1 / (1 + 0.3 * u**2), 4) if high else (0.8, 0)
        F = (k * flux(u, v) + (speed * u.dx(0) - z) * v) * dx(degree=3) + 2 * u * v * ds((3, 4))
        return F, u, [DirichletBC(V, 0, 1)]


class Catalyst(Hill):
    """An exothermic reaction speeds up with temperature, in a bed that is packed unevenly."""

    beta = 5e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        heat = 5 * (0.5 + y) * exp(u / (1 + 0.6 * u**2)) if high else 6
        return (flux(u, v) - (heat + z) * v) * dx(degree=4), u, fixed(V)


class Lagoon(Pair):
    """A gyre and a sloping bed, where the cheap model has still water of one depth."""

    beta = 2e-3

    def target(self, x, y):
        return 0.6 + 0.5 * sin(2 * x) * cos(3 * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        gyre = 6 * as_vector([x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x)])
        k, drift = (0.08 + 0.15 * x, dot(gyre, grad(u))) if high else (0.15, 0)
        return (k * flux(u, v) + (drift + u - z) * v) * dx(degree=4), u, []


class Rubber(Pair):
    """A neo-Hookean block, modelled as linear."""

    beta, space = 5e-3, staticmethod(VectorFunctionSpace)

    def target(self, x, y):
        return as_vector([0.3 * y**2, 0.15 * y * (1 - 2 * x)])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        G = Identity(2) + grad(u)
        stress = 2 * sym(grad(u)) + 2 * div(u) * Identity(2)
        if high:
            stress = G - inv(G).T + 2 * ln(det(G)) * inv(G).T
        return (inner(stress, grad(v)) - inner(z, v)) * dx(degree=2), u, [DirichletBC(V, 0, 3)]


class Swarm(Hill):
    """Non-local: the density drifts up the gradient of its own average over a neighbourhood."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, a), (v, r), x, y = coupled(mesh, 2)
        F = flux(u, v) - 1.5 * u * flux(a, v) - z * v + 0.03 * flux(a, r) + (a - u) * r
        return F * dx(degree=3), w, fixed(W.sub(0))


class Fractured(Pair):
    """A hidden second field: fractures carry water beside the rock, and drain at one side."""

    beta = 1e-3

    def target(self, x, y):
        return y * (1.4 - x) + 0.2 * sin(pi * x) * y

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, [DirichletBC(V, 0, 3)]
        W, w, (u, p), (v, r), x, y = coupled(mesh, 2)
        F = 0.7 * flux(u, v) - z * v + 2 * p.dx(0) * r.dx(0) + 0.1 * flux(p, r)
        F += 5 * (u - p) * (v - r)
        return F * dx, w, [DirichletBC(W.sub(0), 0, 3), DirichletBC(W.sub(1), 0, 2)]


class Chequers(Pair):
    """A rough coefficient: tiles of two materials, which the cheap mesh does not follow."""

    beta = 5e-4

    def target(self, x, y):
        return sin(pi * x) * (0.4 + y * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = conditional(sin(5 * pi * x) * sin(3 * pi * y + 1) > 0, 2.5, 0.4) if high else 1.2
        return (k * flux(u, v) - z * v) * dx(degree=2), u, [DirichletBC(V, 0, (1, 2))]


class Ripple(Pair):
    """Only a finer mesh: the cheap one gets the length of a wave wrong."""

    beta = 1e-4

    def mesh(self, refinement):
        cells = 9 if refinement == 1 else 27
        return UnitSquareMesh(cells, cells, comm=COMM_SELF)

    def target(self, x, y):
        return sin(2 * pi * x) * sin(pi * y) + x * y * (1 - x) * (1 - y) * 8

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (flux(u, v) - (36 * u + z) * v) * dx, u, fixed(V)


LOCAL = [Weld, Catalyst, Lagoon, Rubber]
NOT_LOCAL = [Swarm, Fractured, Chequers, Ripple]
