"""Pairs whose missing physics is not among the package's terms. The safeguard was set on these."""

from dense import Pair
from firedrake import *
from pairs import Hill, coupled, fixed, flux, scalar


class Cavity(Pair):
    """Radiation carries heat across the domain, in the diffusion approximation."""

    beta = 1e-3

    def target(self, x, y):
        return 0.4 + x * (1.2 - y)

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (0.3 * flux(u, v) - z * v) * dx + u * v * ds((1, 4)), u, []
        W, w, (u, g), (v, r), x, y = coupled(mesh, 2)
        F = 0.3 * flux(u, v) + (6 * (u - g) - z) * v + 0.5 * flux(g, r) + (g - u) * r
        return F * dx + u * v * ds((1, 4)), w, []


class Gravel(Hill):
    """The conductivity varies by a factor of ten over two cells of the cheap mesh."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = exp(1.2 * sin(17 * x + 5 * y * y) * cos(13 * y - 4 * x)) if high else 1
        return (k * flux(u, v) - z * v) * dx(degree=3), u, fixed(V)


class Blurred(Hill):
    """The source spreads, and drifts, before it acts."""

    beta = 5e-5

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, s), (v, r), x, y = coupled(mesh, 2)
        F = flux(u, v) - s * v + 0.01 * flux(s, r) + (0.12 * s.dx(0) + s - z) * r
        return F * dx, w, fixed(W.sub(0))


class Layer(Pair):
    """Only the mesh differs, and the cheap one misses a boundary layer."""

    beta = 1e-2

    def mesh(self, refinement):
        cells = 8 if refinement == 1 else 32
        return UnitSquareMesh(cells, cells, comm=COMM_SELF)

    def target(self, x, y):
        return 0.5 + x * y

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (0.03 * flux(u, v) + (0.6 * u.dx(0) + u - z) * v) * dx, u, fixed(V)


class Slip(Hill):
    """Two walls are taken to be at a fixed value, and are not."""

    beta = 3e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        F = (flux(u, v) - z * v) * dx
        if high:
            return F + 10 * u * v * ds((2, 3)), u, [DirichletBC(V, 0, (1, 4))]
        return F, u, fixed(V)


class Counterflow(Pair):
    """A coolant flows behind the plate, and warms on its way."""

    beta = 2e-3

    def target(self, x, y):
        return 1 + 0.5 * cos(pi * x) * y

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (0.2 * flux(u, v) + (2 * u - z) * v) * dx, u, []
        W, w, (u, c), (v, r), x, y = coupled(mesh, 2)
        F = 0.2 * flux(u, v) + (4 * (u - c) - z) * v
        F += 0.1 * flux(c, r) + (3 * c.dx(0) + 4 * (c - u)) * r
        return F * dx, w, [DirichletBC(W.sub(1), 0, 1)]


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


BEYOND = [Cavity, Gravel, Blurred, Layer, Slip, Counterflow, Swarm, Fractured, Chequers, Ripple]
