"""Pairs whose missing physics is local, but not exactly a term. They have set the terms' trust."""

from dense import Pair
from firedrake import *
from pairs import Hill, fixed, flux, scalar


class Fin(Pair):
    """Natural convection cools a fin, and its coefficient is taken as constant."""

    beta = 2e-3

    def target(self, x, y):
        return 1 - 0.4 * x + 0.15 * x * cos(pi * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        h = 6 * (0.01 + u**2) ** 0.125 * (1.4 - 0.6 * y) if high else 5
        return (flux(u, v) + (h * u - z) * v) * dx(degree=3), u, [DirichletBC(V, 1, 1)]


class Tissue(Pair):
    """The uptake of a nutrient saturates, and is modelled as linear."""

    beta = 5e-3

    def target(self, x, y):
        return 0.6 + 0.5 * x * y

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        uptake = 4 * u / sqrt(0.5 + u**2) if high else 3.5 * u
        return (0.2 * flux(u, v) + (uptake - z) * v) * dx(degree=3) + 0.5 * u * v * ds(3), u, []


class Aquifer(Pair):
    """The water table is free, so that the transmissivity falls with it. The control pumps."""

    beta = 5e-4

    def target(self, x, y):
        return 1.2 - 0.4 * x - 0.35 * sin(pi * x) * y

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        u.assign(1)
        k = sqrt(0.01 + u**2) if high else 1
        F = (k * flux(u, v) + (z - 0.5) * v) * dx(degree=3)
        return F, u, [DirichletBC(V, 1.2, 1), DirichletBC(V, 0.8, 2)]


class Magnet(Hill):
    """An iron bar saturates. The control is the current beside it."""

    beta = 1e-4

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        iron = 0.1 + 0.9 * flux(u, u) / (20 + flux(u, u)) if high else 0.2
        reluctivity = conditional(x > 2 / 3, iron, 1)
        source = conditional(x < 2 / 3, z, 0)
        return (reluctivity * flux(u, v) - source * v) * dx(degree=2), u, fixed(V)


class Room(Pair):
    """A standing wave between two resonances, in air that is warmer at the ceiling."""

    beta = 1e-3

    def target(self, x, y):
        return cos(pi * x) * (0.5 + y) + 0.3

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        wavenumber = 2.3 / sqrt(1 + 0.5 * y) if high else 2.2
        return (flux(u, v) - (wavenumber**2 * u + z) * v) * dx(degree=3), u, []


class Soil(Pair):
    """The ground stiffens with depth, and is modelled as uniform."""

    beta, space = 2e-3, staticmethod(VectorFunctionSpace)

    def target(self, x, y):
        return as_vector([0.05 * y * cos(pi * x), -0.1 * y * (1 + sin(pi * x))])

    def equation(self, mesh, z, high):
        V = VectorFunctionSpace(mesh, "CG", 1)
        u, v, y = Function(V), TestFunction(V), SpatialCoordinate(mesh)[1]
        shear, bulk = (1.8 - 1.3 * y, 3) if high else (1, 2)
        stress = shear * (2 * sym(grad(u)) + bulk * div(u) * Identity(2))
        return (inner(stress, grad(v)) - inner(z, v) + 0.2 * v[1]) * dx, u, [DirichletBC(V, 0, 3)]


class Electrolyte(Pair):
    """The Debye-Hückel equation for that of Poisson and Boltzmann, beside a charged wall."""

    beta = 3e-4

    def target(self, x, y):
        return 2 * exp(-2 * x) + 0.8 * x * sin(pi * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        screening = 10 * (sinh(u) if high else u)
        return (flux(u, v) + (screening - z) * v) * dx(degree=4), u, [DirichletBC(V, 2, 1)]


class Spreader(Pair):
    """The control is a log conductivity. The real heat sink has a contact resistance."""

    beta, smoothing = 2e-3, 0.02

    def target(self, x, y):
        return 0.8 * y * (2 - y) * (1 + 0.3 * cos(pi * x))

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        F = (exp(z) * flux(u, v) - (1 + 2 * x) * v) * dx(degree=3)
        return (F + 15 * u * v * ds(3), u, []) if high else (F, u, [DirichletBC(V, 0, 3)])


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


class Cell(Pair):
    """An electrode has Butler-Volmer kinetics, and the electrolyte thins out towards the top."""

    beta = 1e-3

    def target(self, x, y):
        return 0.5 + 0.9 * x * (1 - 0.4 * y * y)

    def equation(self, mesh, z, high):
        V, u, v, x, y = scalar(mesh)
        k, current = (1.3 - 0.7 * y, exp(1.2 * u) - exp(-0.8 * u)) if high else (1, 2.2 * u)
        return (k * flux(u, v) - z * v) * dx(degree=3) + current * v * ds(1, degree=4), u, []


FURTHER = [Fin, Tissue, Aquifer, Magnet, Room, Soil, Electrolyte, Spreader]
FURTHER += [Weld, Catalyst, Lagoon, Rubber, Cell]
