"""The terms that a cheap equation may lack. Each is a few forms, with one coefficient for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl import div, grad, inner, sym
from ufl.core.expr import Expr

from ...fields.vectors import Space

Integrands: TypeAlias = Iterator[tuple[str, list[Expr]]]

# The terms whose coefficients may vary over the domain. The others' are constant.
VARYING = {
    "source",
    "reaction",
    "advection",
    "diffusion",
    "anisotropic diffusion",
    "shear stiffness",
    "bulk stiffness",
    "wall flux",
    "wall exchange",
}


@dataclass(frozen=True)
class Term:
    """``forms`` are linear in the test function.

    Attributes
    ----------
    is_series
        Whether the forms are the powers of a series, which may nearly cancel.
    is_forcing
        Whether it is a source, or the control's own term.
    """

    name: str
    forms: Sequence[ufl.Form]
    varies: bool
    is_series: bool = False
    is_forcing: bool = False


@dataclass(frozen=True)
class Quantity:
    """A scalar or a vector among an equation's unknowns, and its test function.

    Attributes
    ----------
    w
        ``u``, less the level at which it rests.
    size, steepness
        The typical squares of ``w`` and of its gradient.
    """

    label: str
    space: Space
    u: Expr
    v: Expr
    w: Expr
    size: fd.Constant
    steepness: fd.Constant

    @property
    def is_continuous(self) -> bool:
        return self.space.ufl_element().sobolev_space in (ufl.H1, ufl.H2)

    def term(self, name: str, integrands: list[Expr]) -> Term:
        mesh = self.space.mesh()
        options = {"domain": mesh, "degree": 2 * self.space.ufl_element().embedded_superdegree + 1}
        measures = [ufl.dx]
        if "wall" in name:
            measures = [ufl.ds_t, ufl.ds_b, ufl.ds_v] if mesh.extruded else [ufl.ds]
        forms = [sum(item * measure(**options) for measure in measures) for item in integrands]
        is_series = name.startswith("nonlinear")
        return Term(name + self.label, forms, name in VARYING, is_series, name == "source")


def generic_terms(quantities: Sequence[Quantity]) -> list[Term]:
    """Those that need nothing of the equation but its unknowns."""
    terms = []
    for quantity in quantities:
        found = [
            *_of_any(quantity),
            *(_of_vector if quantity.u.ufl_shape else _of_scalar)(quantity),
        ]
        for other in quantities:
            if other is not quantity and other.space.mesh() is quantity.space.mesh():
                found += _couplings(quantity, other)
        terms += [quantity.term(name, integrands) for name, integrands in found]
    return terms


def _components(v: Expr) -> list[Expr]:
    return [v[i] for i in range(len(v))] if v.ufl_shape else [v]


def _saturating(square: Expr, typical: fd.Constant) -> Expr:
    """It stays below one, so that a series in it cannot outgrow the cheap operator."""
    return square / (square + 2 * typical)


def _of_any(q: Quantity) -> Integrands:
    u = q.u
    v = q.v
    w = q.w
    axes = range(q.space.mesh().geometric_dimension)
    yield "source", _components(v)
    yield "reaction", [inner(w, v)]
    yield "cubic reaction", [inner(w, w) * inner(w, v)]
    if q.space.ufl_element().embedded_superdegree:
        yield "advection", [inner(u.dx(i), v) for i in axes]
    if not q.is_continuous:  # a flux would need terms on the facets, which only the user knows
        return
    yield "diffusion", [inner(grad(u), grad(v))]
    yield "wall flux", _components(v)
    yield "wall exchange", [inner(w, v)]
    if len(axes) > 1:
        stretches = [inner(u.dx(0), v.dx(0)) - inner(u.dx(i), v.dx(i)) for i in axes[1:]]
        shears = [
            inner(u.dx(i), v.dx(j)) + inner(u.dx(j), v.dx(i)) for i, j in combinations(axes, 2)
        ]
        yield "anisotropic diffusion", stretches + shears


def _of_scalar(q: Quantity) -> Integrands:
    u = q.u
    v = q.v
    w = q.w
    yield "quadratic reaction", [w**2 * v]
    if not q.is_continuous:
        return
    flux = inner(grad(u), grad(v))
    steep = _saturating(inner(grad(u), grad(u)), q.steepness)
    yield "self-advection", [w * slope * v for slope in _components(grad(u))]
    yield "diffusion in proportion to the state", [w * flux]
    yield "nonlinear diffusion, by the state", [flux, w * flux, w**2 * flux]
    yield "nonlinear diffusion, by the gradient", [flux, steep * flux, steep**2 * flux]
    yield "nonlinear wall exchange", [v, w * v, w**2 * v]


def _of_vector(q: Quantity) -> Integrands:
    u = q.u
    v = q.v
    pairs = list(combinations(range(len(u)), 2))
    yield "quadratic drag", [ufl.sqrt(inner(u, u) + q.size / 100) * inner(u, v)]
    if pairs:
        yield "rotation", [u[i] * v[j] - u[j] * v[i] for i, j in pairs]
    if not q.is_continuous:
        return
    G = grad(u)
    E = sym(G)
    work = inner(E, grad(v))
    steep = _saturating(inner(E, E), q.steepness)
    yield "inertia", [inner(G * u, v)]
    yield "shear stiffness", [work]
    yield "bulk stiffness", [div(u) * div(v)]
    yield "nonlinear viscosity, by the strain", [work, steep * work, steep**2 * work]
    stresses = [
        G.T * G / 2 + G * E,
        inner(G, G) / 2 * ufl.Identity(len(u)) + div(u) * G,
        G * G.T * G,
        inner(G, G) * G,
    ]
    yield "nonlinear strain", [inner(stress, grad(v)) for stress in stresses]
    if len(u) == 2:  # in 3D there would be 21
        D = sym(grad(v))
        entries = combinations_with_replacement([(0, 0), (1, 1), (0, 1)], 2)
        yield "anisotropic stiffness", [E[a] * D[b] + E[b] * D[a] for a, b in entries]


def _couplings(q: Quantity, other: Quantity) -> Integrands:
    if not other.u.ufl_shape:
        yield (
            f"forcing by{other.label.removeprefix(' of')} in the equation",
            [other.w * v for v in _components(q.v)],
        )
    elif not q.u.ufl_shape and q.is_continuous:
        yield f"transport by{other.label.removeprefix(' of')}", [inner(other.u, grad(q.u)) * q.v]


def control_terms(gain: ufl.Form, cubic: ufl.Form) -> list[Term]:
    """From the equation's derivatives along the control, and along its cube."""
    return [
        Term("control gain", [gain], varies=True, is_forcing=True),
        Term("nonlinear control gain", [gain, cubic], False, is_series=True, is_forcing=True),
    ]
