"""Pairs of a cheap and an expensive model, whose true optima are known."""

from dense import Pair
from firedrake import *


def fixed(V):
    return [DirichletBC(V, 0, "on_boundary")]


def scalar(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    return V, Function(V), TestFunction(V), *SpatialCoordinate(mesh)


def coupled(mesh, count):
    W = MixedFunctionSpace([FunctionSpace(mesh, "CG", 1)] * count)
    w = Function(W)
    return W, w, split(w), TestFunctions(W), *SpatialCoordinate(mesh)


def flux(u, v):
    return inner(grad(u), grad(v))


class Hill(Pair):
    def target(self, x, y):
        return sin(pi * x) * sin(pi * y) * (0.5 + x)


class HotPlate(Pair):
    """The conductivity rises with temperature, and the edges radiate."""

    beta = 1e-3

    def target(self, x, y):
        return 1 + 0.5 * x * y

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k, loss = (exp(0.5 * u), u + 0.4 * u**4) if high else (1.5, 1.3 * u)
        return (k * flux(u, v) - z * v) * dx(degree=3) + loss * v * ds(degree=5), u, []


class Inclusion(Hill):
    """A disc conducts six times better."""

    beta = 3e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = conditional((x - 0.65) ** 2 + (y - 0.4) ** 2 < 0.05, 6, 1) if high else 1
        return (k * flux(u, v) - z * v) * dx(degree=2), u, fixed(V)


class Vortex(Hill):
    """A stirred tank, modelled as still."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        wind = 20 * as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])
        F = flux(u, v) - z * v + (dot(wind, grad(u)) * v if high else 0)
        return F * dx(degree=3), u, fixed(V)


class Convection(Pair):
    """A porous layer, heated from inside, starts to convect."""

    beta = 1e-3

    def target(self, x, y):
        return 1 - x + 0.5 * sin(pi * x)

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]
        W, w, (u, psi), (v, r), x, y = coupled(mesh, 2)
        F = (
            flux(u, v)
            + (psi.dx(1) * u.dx(0) - psi.dx(0) * u.dx(1) - z) * v
            + flux(psi, r)
            - 40 * u.dx(0) * r
        )
        return (
            F * dx,
            w,
            [
                DirichletBC(W.sub(0), 1, 1),
                DirichletBC(W.sub(0), 0, 2),
                DirichletBC(W.sub(1), 0, "on_boundary"),
            ],
        )


class Plume(Pair):
    """Only numerics differ: the cheap model has upwind-like diffusion. The control is upstream."""

    beta = 1e-3

    def target(self, x, y):
        return exp(-20 * (y - 0.6) ** 2)

    def observed(self, x, y):
        return conditional(x > 2 / 3, 1, 0)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        F = (0.012 if high else 0.05) * flux(u, v) + (
            u.dx(0) + 0.2 * u.dx(1) - conditional(x < 1 / 3, z, 0)
        ) * v
        return F * dx, u, [DirichletBC(V, 0, 1)]


class Beam(Pair):
    """Linear elasticity for a beam that bends far."""

    beta, space = 30.0, staticmethod(VectorFunctionSpace)

    def mesh(self, refinement):
        return RectangleMesh(16 * refinement, 4 * refinement, 1.0, 0.25, comm=COMM_SELF)

    def target(self, x, y):
        return as_vector([0, 0.3 * x**2])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        G = Identity(2) + grad(u) if high else Identity(2)
        E = (G.T * G - Identity(2)) / 2 if high else sym(grad(u))
        return (
            (inner(G * (2 * E + tr(E) * Identity(2)), grad(v)) - inner(z, v)) * dx,
            u,
            [DirichletBC(V, 0, 1)],
        )


class Layers(Hill):
    """The medium is anisotropic."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = as_matrix([[2.5, 0.5], [0.5, 0.5]]) if high else Identity(2)
        return (inner(k * grad(u), grad(v)) - z * v) * dx, u, fixed(V)


class Cubic(Hill):
    """A cubic reaction is left out."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (flux(u, v) + ((25 * u**3 if high else 0) - z) * v) * dx(degree=4), u, fixed(V)


class Resonant(Hill):
    """A source in proportion to the state brings it near resonance."""

    beta = 1e-3

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (flux(u, v) - ((16 * x * u if high else 0) + z) * v) * dx, u, fixed(V)


class Leaky(Hill):
    """The walls are taken to be colder than they are."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (flux(u, v) - z * v) * dx + (8 * u * v * ds if high else 100 * u * v * ds), u, []


class Permeability(Pair):
    """The control is a coefficient, and the cheap model lacks drift and decay."""

    beta, smoothing = 1e-3, 0.02

    def target(self, x, y):
        return 1.2 * sin(pi * x) * sin(pi * y) * (0.6 + y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (exp(z) * flux(u, v) + ((3 * u.dx(0) + 4 * u if high else 0) - 20) * v) * dx(degree=3),
            u,
            fixed(V),
        )


class Remote(Pair):
    """The control acts on one half, and the other is observed."""

    beta = 1e-5

    def target(self, x, y):
        return 0.5 + 0.3 * cos(pi * y)

    def observed(self, x, y):
        return conditional(x > 0.5, 1, 0)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (
                flux(u, v)
                + ((1.5 * u.dx(1) + 3 * u if high else 2 * u) - conditional(x < 0.5, z, 0)) * v
            )
            * dx,
            u,
            [],
        )


class Thickening(Hill):
    """The conductivity grows with the gradient."""

    beta = 3e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k = sqrt(0.3 + 0.5 * flux(u, u)) if high else 1
        return (k * flux(u, v) - z * v) * dx(degree=2), u, fixed(V)


class Plate(Hill):
    """A membrane for a plate that resists bending."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, m), (v, r), x, y = coupled(mesh, 2)
        return (
            (flux(u, v) + 0.015 * flux(m, v) - z * v + flux(u, r) - m * r) * dx,
            w,
            [DirichletBC(W.sub(i), 0, "on_boundary") for i in (0, 1)],
        )


class Burgers(Hill):
    """The state carries itself along."""

    beta = 1e-2

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (0.1 * flux(u, v) + ((u * (u.dx(0) + 0.5 * u.dx(1)) if high else 0) - z) * v)
            * dx(degree=3),
            u,
            fixed(V),
        )


class Saturating(Hill):
    """The actuator saturates, and is uneven."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (flux(u, v) - (z / sqrt(1 + (z / 45) ** 2) * (1.3 - 0.5 * y) if high else z) * v)
            * dx(degree=3),
            u,
            fixed(V),
        )


class Wall(Pair):
    """The control is a flux through two walls of a channel."""

    beta, smoothing = 1e-3, 0.01

    def target(self, x, y):
        return 1 + 0.4 * x * sin(pi * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        return (
            (flux(u, v) + (u + (6 * y * (1 - y) * u.dx(0) if high else 0)) * v) * dx
            - z * v * ds((2, 4))
            + u * v * ds(1),
            u,
            [],
        )


class Furnace(Pair):
    """In kelvin, with radiation from the surface. Only the upper part is observed."""

    beta = 1e-3

    def target(self, x, y):
        return 300 + 40 * x * (1.5 - x) + 10 * y

    def observed(self, x, y):
        return conditional(y > 1 / 3, 1, 0)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        loss = 6e-9 * (u**4 - 300.0**4) * (1 + 4 * y) if high else u - 300
        u.assign(300)
        return (flux(u, v) + (loss - z) * v) * dx(degree=5), u, [DirichletBC(V, 300, 1)]


class Inhibitor(Hill):
    """The state makes a second species, which spreads and removes it."""

    beta = 2e-4

    def equation(self, mesh, z, high):
        if not high:
            V, u, v, x, y = scalar(mesh)
            return (flux(u, v) - z * v) * dx, u, fixed(V)
        W, w, (u, c), (v, r), x, y = coupled(mesh, 2)
        F = flux(u, v) + (30 * c * u - z) * v + 0.05 * flux(c, r) + (c - u) * r
        return F * dx(degree=3), w, fixed(W.sub(0))


class Film(Hill):
    """A soap film, whose tension is taken to act as on a flat one."""

    beta = 1e-3

    def target(self, x, y):
        return 0.3 * super().target(x, y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        tension = 1 / sqrt(1 + flux(u, u)) if high else 1
        return (tension * flux(u, v) - z * v) * dx(degree=2), u, fixed(V)


class Timber(Pair):
    """Isotropic elasticity for a block with fibres at an angle."""

    beta, space = 1e-3, staticmethod(VectorFunctionSpace)

    def target(self, x, y):
        return as_vector([0.2 * y**2, 0.1 * y * sin(pi * x)])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v, fibre = Function(V), TestFunction(V), as_vector([0.6, 0.8])
        F = 2 * inner(sym(grad(u)), grad(v)) + div(u) * div(v) - inner(z, v)
        if high:
            F += 4 * dot(fibre, grad(u) * fibre) * dot(fibre, grad(v) * fibre)
        return F * dx, u, [DirichletBC(V, 0, 3)]


class Absorber(Pair):
    """The control is a log absorption, and the real source is narrower."""

    beta, smoothing = 1e-4, 0.01

    def target(self, x, y):
        return 0.5 + 0.2 * x - 0.1 * cos(pi * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        source = 5 + 1.5 * cos(pi * x) * cos(pi * y) if high else 5
        k = 0.3 + 0.3 * y if high else 0.4
        return (k * flux(u, v) + (8 * exp(z) * u - source) * v) * dx(degree=3), u, []


class Estuary(Pair):
    """A sheared current, modelled as uniform. The far half is observed."""

    beta = 1e-3

    def target(self, x, y):
        return 0.5 + 0.3 * cos(pi * y)

    def observed(self, x, y):
        return conditional(x > 0.5, 1, 0)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        speed = 0.3 + 1.4 * y if high else 1
        return (0.08 * flux(u, v) + (speed * u.dx(0) - z) * v) * dx, u, [DirichletBC(V, 0, 1)]


class Laminate(Pair):
    """A homogenised tensor for resolved layers. The first steps all lose on it."""

    beta = 1e-4

    def mesh(self, refinement):
        cells = 12 if refinement == 1 else 36
        return UnitSquareMesh(cells, cells, comm=COMM_SELF)

    def target(self, x, y):
        return x * (1 - x) * (2 + 3 * y * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        along = 1 / (1 - 0.85**2) ** 0.5
        k = 1 / (1 + 0.85 * cos(7 * pi * x)) if high else as_matrix([[1, 0], [0, along]])
        F = (inner(k * grad(u), grad(v)) - z * v) * dx(degree=4)
        return F, u, [DirichletBC(V, 0, (1, 2, 3))]


class Duct(Pair):
    """Laminar flow for turbulent flow: as much passes, but a force moves it far more easily."""

    beta = 3e-4

    def target(self, x, y):
        return 6 * y * (1 - y) * (1 + 1.5 * (y - 0.5) * x * (2 - x))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        if not high:
            return (flux(u, v) - (12 + z) * v) * dx, u, [DirichletBC(V, 0, (3, 4))]
        return (0.35 * flux(u, v) - (2 + z) * v) * dx + 2 * u * v * ds((3, 4)), u, []


# The defaults were chosen on these. The tests hold the loop to figures on the first six.
TESTED = [HotPlate, Inclusion, Vortex, Convection, Plume, Beam]
TUNED = [
    *TESTED,
    Layers,
    Cubic,
    Resonant,
    Leaky,
    Permeability,
    Remote,
    Thickening,
    Plate,
    Burgers,
    Saturating,
    Wall,
    Furnace,
    Inhibitor,
    Film,
    Timber,
    Absorber,
    Estuary,
]
MISLEADING = [Laminate, Duct]  # one run misleads every method, so these test the warnings
