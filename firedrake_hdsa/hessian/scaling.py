"""Lengths and a preconditioner for the controls, scaled to the Hessian and so free of units."""

from collections.abc import Hashable
from functools import cached_property
from numbers import Real

import numpy as np

from ..fields.layout import PerField, as_list
from ..fields.vectors import Mask, Vector, dot, is_real, largest, space_key
from ..model.objective import Derivatives
from ..support.reporting import stage
from .inner_product import InnerProduct
from .solver import SCALING_TOLERANCE, HessianSolver

GRADIENT_ROUND_OFF = 1e-14  # of the largest entry of a gradient: a smaller one is round-off
MAX_SEPARATE_FIELDS = 8  # a longer list of fields is taken for one quantity at many times


class Scaling:
    """The metric Ω in which H is damped, and a guess at H's diagonal.

    Ω is the `InnerProduct`, with each control weighted so that H and Ω agree along a smooth
    direction. ``constrained`` are the unknowns that a constraint reads.

    Attributes
    ----------
    optimised
        False for unknowns that affect neither the objective nor a constraint, that
        ``derivative_components`` leaves out, or that the Riesz map holds at zero. These keep their
        values.
    diagonal
        A positive guess at the Hessian's diagonal.
    energies
        pᵀ H p along a random direction p of each control.
    given_damping
        The μ for which μ Ω is the user's ``damping``, or None if there is none.
    """

    @stage("hessian_setup")
    def __init__(
        self,
        derivatives: Derivatives,
        solver: HessianSolver,
        constrained: Mask,
        damping: PerField | None,
    ) -> None:
        model = derivatives.point.model
        self.layout = model.controls
        self.comm = model.comm
        self._geometry = model.control_geometry
        self._solver = solver
        self._product = InnerProduct(model)
        self.optimised = solver.selected
        self._scale = np.ones(self.layout.size)
        self._measure(derivatives.gradient, constrained)
        self.given_damping = None if damping is None else self._adopt(damping)

    def damped(self, direction: Vector, damping: float) -> Vector:
        """(H + damping Ω) direction"""
        image = self._solver.apply(direction)
        return image + damping * self.metric(direction) if damping else image

    def groups(self) -> list[Mask]:
        """Sets of unknowns that may each have their own units."""
        fields = self.layout.fields
        groups: dict[Hashable, Mask] = {}
        for index, field in enumerate(fields):
            is_alone = len(fields) <= MAX_SEPARATE_FIELDS or is_real(field.space)
            key = index if is_alone else space_key(field.space)
            groups.setdefault(key, np.zeros(self.layout.size, dtype=bool))[field.span] = True
        return list(groups.values())

    def _measure(self, gradient: Vector, constrained: Mask) -> None:
        """One Hessian action for each group finds its scale and its unknowns without effect."""
        layout = self.layout
        mass = np.concatenate(
            [np.repeat(m.mass.diagonal(), m.components) for _, m in self._geometry.fields]
        )
        noise = layout.noise(2) * np.sqrt(mass)
        rough = self.precondition(noise)
        optimised = rough != 0
        scale = np.ones(layout.size)
        self.diagonal = mass.copy()
        self.energies: list[float] = []
        for group in self.groups():
            probe = rough * group
            if not largest(self.comm, probe):
                continue
            with self._solver.solving_to(SCALING_TOLERANCE):
                image = self._solver.apply(probe) * group
            effects = np.abs([image, gradient * group]) / np.sqrt(mass)
            matters = np.any(
                [e > GRADIENT_ROUND_OFF * largest(self.comm, e) for e in effects], axis=0
            )
            optimised &= ~group | matters | constrained
            energy = layout.dot(probe, image)
            self.energies.append(energy)
            if energy:
                scale[group] = layout.dot(probe, noise) / abs(energy)
                self.diagonal[group] *= abs(energy) / layout.dot(probe * optimised, mass * probe)
        self.optimised = optimised
        self._scale = np.sqrt(scale)

    @cached_property
    def weights(self) -> Vector:
        """The factors in Ω, which are constant on each field."""
        weights = np.ones(self.layout.size)
        smooth = self._product.inverse(self._smooth_load)
        for group in self.groups():
            probe = smooth * group * self.optimised
            if not largest(self.comm, probe):
                continue
            with self._solver.solving_to(SCALING_TOLERANCE):
                energy = self.layout.dot(probe, self._solver.apply(probe))
            if energy:
                weights[group] = abs(energy) / self.layout.dot(probe, self._product.apply(probe))
        return weights

    def shown(self, damping: float) -> Vector:
        """For each field, the factor on its own mass matrix or H¹ product."""
        return damping * np.array(
            [largest(self.comm, self.weights[field.span]) for field in self.layout.fields]
        )

    def _adopt(self, shown: PerField) -> float:
        """The μ for which `shown` gives these factors. The weights in Ω change to suit them."""
        if all(isinstance(item, Real) and item == 0 for item in as_list(shown)):
            return 0.0
        factors = np.array(self.layout.per_field(shown, "damping"))
        damping = float(np.max(factors / self.shown(1.0)))
        self.weights = self.layout.spread(factors / damping)
        return damping

    def metric(self, vector: Vector) -> Vector:
        """Ω vector"""
        return self.weights * self.optimised * self._product.apply(vector * self.optimised)

    def length(self, vector: Vector) -> float:
        """√(vectorᵀ Ω vector)"""
        return float(np.sqrt(self.layout.dot(vector, self.metric(vector))))

    def dual_length(self, dual: Vector) -> float:
        """√(dualᵀ Ω⁻¹ dual)"""
        return float(np.sqrt(self.layout.dot(dual / self.weights, self._product.inverse(dual))))

    def norm(self, vector: Vector) -> float:
        """In the `diagonal`, so that it does not depend on each control's units."""
        return float(np.sqrt(self.layout.dot(vector, self.diagonal * vector)))

    def precondition(self, dual: Vector, free: Mask | None = None) -> Vector:
        """Each control's Riesz map, scaled to the Hessian, on the unknowns ``free``."""
        scale = self._scale * (self.optimised if free is None else free)
        return scale * self._product.riesz_map(scale * dual)

    @cached_property
    def _smooth_load(self) -> Vector:
        fields = enumerate(self._geometry.fields)
        return np.concatenate([m.smooth_load(1.0 + index) for index, (_, m) in fields])

    def probe(self) -> Vector:
        """A gradient with some of everything in it, the same on any number of ranks."""
        load = self._smooth_load
        squares = [
            dot(self.comm, load[span], load[span] / self.diagonal[span])
            for span, _ in self._geometry.fields
        ]
        return load / np.sqrt(self.layout.spread(squares))
