"""Pairs that the defaults were chosen on. No term of the package describes any of them exactly."""

from dense import Pair
from firedrake import *
from pairs import Hill, coupled, fixed, flux, scalar


class Rockfill(Pair):
    """Water seeps through coarse rock, fast enough for the drag to outgrow Darcy's law."""

    beta = 5e-4

    def target(self, x, y):
        return 1 - x + 0.6 * x * (1 - x) * (1 + 2 * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = 2 / (1 + sqrt(1 + 3 * sqrt(flux(u, u) + 0.01))) if high else 0.75
        return (k * flux(u, v) - z * v) * dx(degree=2), u, [DirichletBC(V, 1 - x, (1, 2))]


class Dryer(Pair):
    """Moisture diffuses faster where the board is wet, and its face evaporates unevenly."""

    beta = 1e-3

    def target(self, x, y):
        return 1 - 0.6 * y * y + 0.2 * cos(pi * x) * y

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k, loss = (
            (0.4 + 0.8 * u**2, (3 - 1.5 * x) * u * sqrt(0.1 + u**2)) if high else (0.9, 1.6 * u)
        )
        return (k * flux(u, v) - z * v) * dx(degree=3) + loss * v * ds(4, degree=4), u, []


class River(Pair):
    """A pollutant meanders, disperses along the flow, and decays at second order."""

    beta = 2e-3

    def target(self, x, y):
        return x * (0.6 + 0.6 * sin(pi * y))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        flow = as_vector([1, 0.5 * cos(pi * x) * sin(pi * y) if high else 0])
        F = 0.08 * flux(u, v) + (dot(flow, grad(u)) + (1.5 * u**2 if high else u) - z) * v
        if high:
            F += 0.06 * dot(flow, grad(u)) * dot(flow, grad(v))
        return F * dx(degree=4), u, [DirichletBC(V, 0, 1)]


class Drum(Hill):
    """A membrane stiffens as it stretches, and rests on a cushion that hardens."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        tension, cushion = (0.8 + 0.04 * flux(u, u), 3 * u * exp(0.8 * u)) if high else (1, 4 * u)
        return (tension * flux(u, v) + (cushion - z) * v) * dx(degree=3), u, fixed(V)


class Masonry(Pair):
    """A wall is stiffer along its courses, and its mortar softens in shear."""

    beta, space = 3e-3, staticmethod(VectorFunctionSpace)

    def target(self, x, y):
        return as_vector([0.12 * y * (1 + x), 0.06 * y * cos(pi * x)])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        E, D = sym(grad(u)), sym(grad(v))
        F = 2 * inner(E, D) + tr(E) * tr(D) - inner(z, v)
        if high:
            F += (
                1.5 * E[0, 0] * D[0, 0]
                - 4 * (1 - 1 / sqrt(1 + 60 * E[0, 1] ** 2)) * E[0, 1] * D[0, 1]
            )
        return F * dx(degree=2), u, [DirichletBC(V, 0, 3)]


class Kiln(Pair):
    """A tile radiates from its face, more at the kiln's open end, and is modelled as convecting."""

    beta = 1e-3

    def target(self, x, y):
        return 1 + 0.25 * sin(pi * x) * (1 - y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        u.assign(1)
        loss = (1 + x * x) * (u**4 - 0.1) + u if high else 2.6 * u
        return (0.15 * flux(u, v) + (loss - z) * v) * dx(degree=4) + 0.2 * u * v * ds, u, []


class Foil(Hill):
    """Non-local: a sheet resists bending, which a membrane does not."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, m), (v, r), x, y = coupled(mesh, 2)
        F = 0.9 * flux(u, v) + 0.012 * flux(m, v) - z * v + flux(u, r) - m * r
        return F * dx, w, [*fixed(W.sub(0)), DirichletBC(W.sub(1), 0, (1, 2))]


class Grazers(Pair):
    """A hidden second field: animals follow the crop, and eat it."""

    beta = 2e-3

    def target(self, x, y):
        return 0.7 + 0.5 * x * sin(pi * y)

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (0.1 * flux(u, v) + (2 * u - z) * v) * dx, u, []
        W, w, (u, g), (v, r), x, y = coupled(mesh, 2)
        F = 0.1 * flux(u, v) + ((1 + 2 * g) * u - z) * v + 0.3 * flux(g, r) + 2 * (g - u) * r
        return F * dx(degree=3), w, [DirichletBC(W.sub(1), 0, 1)]


class Busbar(Hill):
    """A hidden second field: a current heats the bar, and avoids where it is hot."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - (6 + z) * v) * dx, u, fixed(V)
        W, w, (u, p), (v, r), x, y = coupled(mesh, 2)
        conductivity = 1 / (1 + 1.5 * u**2)
        F = flux(u, v) - (8 * conductivity * flux(p, p) + z) * v + conductivity * flux(p, r)
        return F * dx(degree=3), w, [*fixed(W.sub(0)), DirichletBC(W.sub(1), x, (1, 2))]


class Rivets(Pair):
    """A rough coefficient: a plate loses its heat through rows of rivets, and not evenly."""

    beta = 1e-3

    def target(self, x, y):
        return 0.5 + 0.7 * y * (1.5 - x)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        loss = 22 * (sin(3 * pi * x) * sin(4 * pi * y)) ** 6 * (0.5 + x) if high else 3
        return (0.3 * flux(u, v) + (loss * u - z) * v) * dx(degree=6), u, []


class Seam(Hill):
    """A rough coefficient: a thin, slanting seam insulates."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = 1 - 0.85 * exp(-(((x - 0.3 - 0.2 * y) / 0.05) ** 2)) if high else 0.9
        return (k * flux(u, v) - z * v) * dx(degree=4), u, fixed(V)


class Skin(Pair):
    """Only a finer mesh: the cheap one is too coarse for a reaction's boundary layer."""

    beta = 2e-5

    def mesh(self, refinement):
        cells = 7 if refinement == 1 else 28
        return UnitSquareMesh(cells, cells, comm=COMM_SELF)

    def target(self, x, y):
        return 0.8 * y * (1 + 0.5 * cos(2 * pi * x))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (flux(u, v) + (120 * u - z) * v) * dx,
            u,
            [DirichletBC(V, 1, 1), DirichletBC(V, 0, 3)],
        )


HARDER = [Rockfill, Dryer, River, Drum, Masonry, Kiln, Foil, Grazers, Busbar, Rivets, Seam, Skin]
