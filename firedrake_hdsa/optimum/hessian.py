"""Solves with the reduced Hessian: CG on the unknowns that can move, with the Riesz map."""

from collections.abc import Callable, Hashable, Sequence

import firedrake as fd
import numpy as np
import petsctools

from ..errors import HDSAError
from ..fields.linalg import Parameters, krylov
from ..fields.matrices import FieldMatrices, Geometry
from ..fields.reporting import stage
from ..fields.vectors import (
    Action,
    Mask,
    Space,
    Vector,
    dot,
    is_real,
    largest,
    read,
    space_key,
    write,
)
from ..tape import Derivatives

NEGATIVE_CURVATURE = (
    "The Hessian has negative or zero curvature, so this control is not a strict local minimum of "
    "Jhat. Converge the optimiser further, add regularisation, pass the bounds that you optimised "
    "with, or set Jhat.scale = -1 if you maximised."
)


def _riesz_map(
    choice: str | Callable[[fd.Cofunction], fd.Function] | None,
    space: Space,
    fields: Sequence[tuple[slice, FieldMatrices]],
) -> Action:
    """A control's Riesz map, set up once. ``fields`` are relative to that control's vector."""
    if callable(choice):
        return lambda x: read(choice(write(fd.Function(space.dual()), x)))
    name = str(choice or "L2")
    if name not in ("l2", "L2", "H1"):
        raise HDSAError(f"The riesz_map {choice!r} is unknown. Use 'l2', 'L2', 'H1' or a RieszMap.")
    if name == "l2":
        return lambda x: x
    return lambda x: np.concatenate(
        [
            m.componentwise(m.inverse(1.0, 0.0) if name == "H1" else m.mass_inverse, x[s])
            for s, m in fields
        ]
    )


class HessianSolver:
    """The Hessian of ``derivatives``, and what it takes to solve with it or one like it.

    Attributes
    ----------
    optimised
        False for unknowns that have no effect, that ``derivative_components`` leaves out, or that
        the Riesz map holds at zero. These keep their values.
    diagonal
        A positive guess at the Hessian's diagonal, for scaling.
    steps
        The CG steps so far.
    """

    @stage("hessian_setup")
    def __init__(
        self, derivatives: Derivatives, interior: Mask, parameters: Parameters | None
    ) -> None:
        self._derivatives, self.layout = derivatives, derivatives.point.model.controls
        layout, self.comm, self.steps = self.layout, self.layout.comm, 0
        self.geometry = Geometry(layout)
        given = petsctools.flatten_parameters(parameters or {})
        self.parameters = {"ksp_rtol": 1e-10, "ksp_max_it": 1000, **given}
        model = derivatives.point.model
        self.selected = layout.spread([f.entry in model.differentiated for f in layout.fields])
        self._maps = [
            (span, _riesz_map(model.riesz_maps[entry], layout.spaces[entry], self._fields(entry)))
            for entry, span in enumerate(layout.entries)
            if entry in model.differentiated
        ]
        self.optimised, self._scale = self.selected, np.ones(layout.size)
        self._measure(interior)

    def _fields(self, entry: int) -> list[tuple[slice, FieldMatrices]]:
        """The fields of one control, with their places in that control's own vector."""
        start = self.layout.entries[entry].start
        return [
            (slice(span.start - start, span.stop - start), matrices)
            for (span, matrices), field in zip(self.geometry.fields, self.layout.fields)
            if field.entry == entry
        ]

    def _groups(self) -> list[Mask]:
        """Sets of unknowns that may each have their own units."""
        fields, groups = self.layout.fields, dict[Hashable, Mask]()
        for index, field in enumerate(fields):
            # A long list of fields is one quantity at many times.
            alone = len(fields) <= 8 or is_real(field.space)
            key = index if alone else space_key(field.space)
            groups.setdefault(key, np.zeros(self.layout.size, dtype=bool))[field.span] = True
        return list(groups.values())

    def _measure(self, interior: Mask) -> None:
        """One Hessian action for each group finds its scale and its unknowns without effect."""
        layout, gradient = self.layout, self._derivatives.gradient
        mass = np.concatenate(
            [np.repeat(m.mass.diagonal(), m.components) for _, m in self.geometry.fields]
        )
        noise = layout.noise(2) * np.sqrt(mass)
        rough = self.precondition(noise)
        optimised, scale, self.diagonal = rough != 0, np.ones(layout.size), mass.copy()
        for group in self._groups():
            if not largest(self.comm, probe := rough * group):
                continue
            image = self.apply(probe) * group
            effects = np.abs([image, gradient * group]) / np.sqrt(mass)
            optimised &= ~group | np.any(
                [e > 1e-14 * largest(self.comm, e) for e in effects], axis=0
            )
            curvature = layout.dot(probe, image)
            if curvature < 0 and not largest(self.comm, group & ~interior):
                raise HDSAError(NEGATIVE_CURVATURE)
            if curvature:
                scale[group] = layout.dot(probe, noise) / abs(curvature)
                self.diagonal[group] *= abs(curvature) / layout.dot(probe * optimised, mass * probe)
        self.optimised, self._scale = optimised, np.sqrt(scale)

    def apply(self, direction: Vector) -> Vector:
        return self._derivatives.second(direction * self.selected)[0] * self.selected

    def precondition(self, dual: Vector, free: Mask | None = None) -> Vector:
        weights = self._scale * (self.optimised if free is None else free)
        dual, result = weights * dual, np.zeros(self.layout.size)
        for span, riesz in self._maps:
            result[span] = riesz(dual[span])
        return weights * result

    def probe(self) -> Vector:
        """A gradient with some of everything in it, the same on any number of ranks."""
        parts = []
        for index, (span, matrices) in enumerate(self.geometry.fields):
            load = matrices.smooth_load(1.0 + index)
            parts.append(load / np.sqrt(dot(self.comm, load, load / self.diagonal[span])))
        return np.concatenate(parts)

    def norm(self, vector: Vector) -> float:
        """In the `diagonal`, so that it does not depend on each control's units."""
        return float(np.sqrt(self.layout.dot(vector, self.diagonal * vector)))

    def dual_norm(self, dual: Vector, free: Mask) -> float:
        return float(np.sqrt(abs(self.layout.dot(dual, self.precondition(dual, free)))))

    def convex(self, action: Action, free: Mask) -> Action:
        """``action`` on the unknowns ``free``, refusing where it is not positive."""

        def checked(direction: Vector) -> Vector:
            image = action(direction * free) * free
            if largest(self.comm, direction * free) and self.layout.dot(direction, image) <= 0:
                raise HDSAError(NEGATIVE_CURVATURE)
            return image

        return checked

    @stage("hessian_solve")
    def solve(
        self, rhs: Vector, free: Mask, *, estimate: int = 0, tick: Callable[[], None] | None = None
    ) -> Vector:
        """H⁻¹ rhs on the unknowns ``free``, or a rough ``estimate`` in at most so many steps."""
        convex = self.convex(self.apply, free)

        def operator(direction: Vector) -> Vector:
            if tick is not None:
                tick()
            return convex(direction)

        rough = {"ksp_rtol": 1e-2, "ksp_max_it": estimate}
        solution, steps, failure = krylov(
            self.comm,
            operator,
            lambda x: self.precondition(x, free),
            rhs * free,
            rough if estimate else self.parameters,
            "hdsa_estimate_" if estimate else "hdsa_",
        )
        if not estimate:
            self.steps += steps
            if failure:
                raise HDSAError(
                    f"The Hessian solve did not converge in {steps} steps ({failure}). Raise "
                    "ksp_max_it or ksp_rtol in solver_parameters, give the Control a riesz_map "
                    "that matches the regularisation, or regularise more."
                )
        return solution * free
