"""The reduced Hessian H, the metric Ω that it is damped and measured in, and CG."""

from collections.abc import Callable, Hashable
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from ..errors import HDSAError
from ..fields.ensemble import users_code
from ..fields.krylov import StoppingTest, krylov
from ..fields.layout import PerField, as_list
from ..fields.linalg import Parameters
from ..fields.matrices import FieldMatrices, Geometry
from ..fields.reporting import stage
from ..fields.vectors import Action, Mask, Vector, dot, is_real, largest, read, space_key, write
from ..model.objective import Derivatives


class Accuracy(NamedTuple):
    """Of a solve with the Hessian. The user's options hold only where the solution is a step."""

    tolerance: float
    steps: int
    is_step: bool


EXACT = Accuracy(1e-10, 1000, True)  # for the paper's update
DAMPED = Accuracy(1e-8, 100, True)  # stopping CG early only damps a little more
ESTIMATE = Accuracy(1e-2, 20, False)  # where only the size of the solution matters
SEARCH = Accuracy(1e-8, 40, False)  # where only the convexity on the way matters

STEP_ERROR = 2e-7  # relative: the promise to users is 1e-6
# Of the linear solves within a product with H:
ROUGH = 1e-3  # for one that only sets a scale
LOOSEST = 1e-4  # for one within CG: its convexity is then right up to a condition number of 1e7
# CG is stuck if its residual changes by less than this share in so many steps.
STAGNANT = 1e-2
STAGNANT_STEPS = 5
NOISY = 1e-3  # of the first residual: stuck below this, a step by differences is as promised
NO_EFFECT = 1e-14  # of the largest entry of a gradient: a smaller one is round-off
SEPARATE_FIELDS = 8  # a longer list of fields is taken for one quantity at many times


class NotConvex(Exception):
    """A solve met a direction p in which the ``convexity`` pᵀ H p / pᵀ Ω p is too low."""

    def __init__(self, convexity: float) -> None:
        self.convexity = convexity


def _error_is_small(ksp: PETSc.KSP, residuals: list[float]) -> bool:
    """‖e‖ ≤ ‖r‖ / λ_min and ‖x‖ ≥ x · b / ‖b‖, with the least Ritz value for λ_min."""
    first, *_, residual = residuals
    if residual > STEP_ERROR * first:
        return False
    least = ksp.computeExtremeSingularValues()[1]
    solution = ksp.buildSolution()
    energy = solution.dot(ksp.getRhs())
    solution.destroy()
    return residual * first <= STEP_ERROR * least * energy


class _Stagnation:
    """Differences of gradients have the noise of the tape's solvers, and CG gets no lower."""

    is_too_early = False

    def __call__(self, ksp: PETSc.KSP, residuals: list[float]) -> bool:
        if len(residuals) <= STAGNANT_STEPS:
            return False
        is_stuck = bool(np.ptp(residuals[-STAGNANT_STEPS:]) < STAGNANT * residuals[-1])
        self.is_too_early = is_stuck and residuals[-1] > NOISY * residuals[0]
        return is_stuck


class HessianSolver:
    """The Hessian of ``derivatives``, and what it takes to solve with it or one like it.

    Ω is the mass matrix, or the H¹ product for a control with that Riesz map. Each control is
    weighted so that H and Ω agree along a smooth direction, which frees Ω of the controls' units.

    Attributes
    ----------
    optimised
        False for unknowns that affect neither the objective nor a constraint, that
        ``derivative_components`` leaves out, or that the Riesz map holds at zero. These keep their
        values.
    diagonal
        A positive guess at the Hessian's diagonal, for scaling.
    seems_concave
        Whether H is negative along a random direction of every control.
    finest
        The relative accuracy of a product with H.
    is_by_differences
        Whether such a product is a difference of two gradients, and so costs more than one.
    steps
        The CG steps so far.
    """

    @stage("hessian_setup")
    def __init__(
        self, derivatives: Derivatives, constrained: Mask, parameters: Parameters | None
    ) -> None:
        model = derivatives.point.model
        self.layout = layout = model.controls
        self.comm = layout.comm
        self.geometry = Geometry(layout)
        self.steps = 0
        self.solving_to = model.engine.solving_to
        self.parameters = dict(petsctools.flatten_parameters(parameters or {}))
        self._derivatives = derivatives
        self.finest = model.engine.accuracy
        self.is_by_differences = self.finest > 0
        self._selected = layout.spread([f.entry in model.differentiated for f in layout.fields])
        self._is_h1 = [str(model.riesz_maps[field.entry]) == "H1" for field in layout.fields]
        self._own_maps: dict[int, Action] = {}
        for entry in model.differentiated:
            self._take_own_map(model.riesz_maps[entry], entry)
        self.optimised = self._selected
        self._scale = np.ones(layout.size)
        self._measure(constrained)

    def _take_own_map(self, choice: object, entry: int) -> None:
        """A Riesz map that the user wrote. The identity is there for SciPy, and is left out."""
        if not callable(choice):
            if str(choice or "L2") not in ("l2", "L2", "H1"):
                raise HDSAError(
                    f"The riesz_map {choice!r} is unknown. Use 'l2', 'L2', 'H1' or a RieszMap."
                )
            return

        def riesz_map(dual: Vector) -> Vector:
            cofunction = write(fd.Function(self.layout.spaces[entry].dual()), dual)
            with users_code(self.comm):
                return read(choice(cofunction))

        noise = self.layout.noise(3)[self.layout.entries[entry]]
        if largest(self.comm, riesz_map(noise) - noise):
            self._own_maps[entry] = riesz_map

    def _groups(self) -> list[Mask]:
        """Sets of unknowns that may each have their own units."""
        fields = self.layout.fields
        groups: dict[Hashable, Mask] = {}
        for index, field in enumerate(fields):
            is_alone = len(fields) <= SEPARATE_FIELDS or is_real(field.space)
            key = index if is_alone else space_key(field.space)
            groups.setdefault(key, np.zeros(self.layout.size, dtype=bool))[field.span] = True
        return list(groups.values())

    def _measure(self, constrained: Mask) -> None:
        """One Hessian action for each group finds its scale and its unknowns without effect."""
        layout = self.layout
        mass = np.concatenate(
            [np.repeat(m.mass.diagonal(), m.components) for _, m in self.geometry.fields]
        )
        noise = layout.noise(2) * np.sqrt(mass)
        rough = self.precondition(noise)
        optimised = rough != 0
        scale = np.ones(layout.size)
        self.diagonal = mass.copy()
        energies = [0.0]
        for group in self._groups():
            probe = rough * group
            if not largest(self.comm, probe):
                continue
            with self.solving_to(ROUGH):
                image = self.apply(probe) * group
            effects = np.abs([image, self._derivatives.gradient * group]) / np.sqrt(mass)
            matters = np.any([e > NO_EFFECT * largest(self.comm, e) for e in effects], axis=0)
            optimised &= ~group | matters | constrained
            energy = layout.dot(probe, image)
            energies.append(energy)
            if energy:
                scale[group] = layout.dot(probe, noise) / abs(energy)
                self.diagonal[group] *= abs(energy) / layout.dot(probe * optimised, mass * probe)
        self.optimised = optimised
        self._scale = np.sqrt(scale)
        self.seems_concave = min(energies) < 0 and max(energies) == 0

    def apply(self, direction: Vector, damping: float = 0.0) -> Vector:
        """(H + damping Ω) direction"""
        image = self._derivatives.second(direction * self._selected).gradient * self._selected
        return image + damping * self.metric(direction) if damping else image

    def _fieldwise(self, choose: Callable[[FieldMatrices, bool], Action], x: Vector) -> Vector:
        fields = zip(self.geometry.fields, self._is_h1)
        return np.concatenate([m.componentwise(choose(m, h1), x[span]) for (span, m), h1 in fields])

    def _product(self, vector: Vector) -> Vector:
        """Ω without its weights."""
        return self._fieldwise(
            lambda m, h1: (lambda x: m.elliptic(1.0, 0.0, x)) if h1 else m.mass.apply, vector
        )

    def _inverse_product(self, dual: Vector) -> Vector:
        return self._fieldwise(lambda m, h1: m.inverse(1.0, 0.0) if h1 else m.mass_inverse, dual)

    @cached_property
    def weights(self) -> Vector:
        """The factors in Ω, which are constant on each field."""
        weights = np.ones(self.layout.size)
        smooth = self._inverse_product(self._smooth_load)
        for group in self._groups():
            probe = smooth * group * self.optimised
            if not largest(self.comm, probe):
                continue
            with self.solving_to(ROUGH):
                energy = self.layout.dot(probe, self.apply(probe))
            if energy:
                weights[group] = abs(energy) / self.layout.dot(probe, self._product(probe))
        return weights

    def shown(self, damping: float) -> Vector:
        """For each field, the factor on its own mass matrix or H¹ product."""
        return damping * np.array(
            [largest(self.comm, self.weights[field.span]) for field in self.layout.fields]
        )

    def adopt(self, shown: PerField) -> float:
        """The damping for which these are `shown`. The weights change to suit them."""
        if all(isinstance(item, Real) and item == 0 for item in as_list(shown)):
            return 0.0
        factors = np.array(self.layout.per_field(shown, "damping"))
        damping = float(np.max(factors / self.shown(1.0)))
        self.weights = self.layout.spread(factors / damping)
        return damping

    def metric(self, vector: Vector) -> Vector:
        """Ω vector"""
        return self.weights * self.optimised * self._product(vector * self.optimised)

    def length(self, vector: Vector) -> float:
        """√(vectorᵀ Ω vector)"""
        return float(np.sqrt(self.layout.dot(vector, self.metric(vector))))

    def dual_length(self, dual: Vector) -> float:
        """√(dualᵀ Ω⁻¹ dual)"""
        return float(np.sqrt(self.layout.dot(dual / self.weights, self._inverse_product(dual))))

    def norm(self, vector: Vector) -> float:
        """In the `diagonal`, so that it does not depend on each control's units."""
        return float(np.sqrt(self.layout.dot(vector, self.diagonal * vector)))

    def precondition(self, dual: Vector, free: Mask | None = None) -> Vector:
        """Each control's Riesz map, scaled to the Hessian, on the unknowns ``free``."""
        scale = self._scale * (self.optimised if free is None else free)
        result = self._inverse_product(scale * dual)
        for entry, riesz_map in self._own_maps.items():
            span = self.layout.entries[entry]
            result[span] = riesz_map((scale * dual)[span])
        return scale * result

    @cached_property
    def _smooth_load(self) -> Vector:
        fields = enumerate(self.geometry.fields)
        return np.concatenate([m.smooth_load(1.0 + index) for index, (_, m) in fields])

    def probe(self) -> Vector:
        """A gradient with some of everything in it, the same on any number of ranks."""
        load = self._smooth_load
        squares = [
            dot(self.comm, load[span], load[span] / self.diagonal[span])
            for span, _ in self.geometry.fields
        ]
        return load / np.sqrt(self.layout.spread(squares))

    def requiring_convexity(self, action: Action, least: float) -> Action:
        """``action``, which raises `NotConvex` where it does not exceed ``least`` Ω."""

        def checked(direction: Vector) -> Vector:
            image = action(direction)
            square = self.length(direction) ** 2
            energy = self.layout.dot(direction, image)
            if square and energy <= least * square:
                raise NotConvex(energy / square)
            return image

        return checked

    @stage("hessian_solve")
    def solve(
        self, operator: Action, preconditioner: Action, rhs: Vector, accuracy: Accuracy
    ) -> Vector:
        tolerance = max(accuracy.tolerance, self.finest)
        parameters = {"ksp_rtol": tolerance, "ksp_max_it": accuracy.steps}
        if not accuracy.is_step:
            with self.solving_to(LOOSEST):
                prefix = "hdsa_estimate_"
                return krylov(self.comm, operator, preconditioner, rhs, parameters, prefix)[0]

        parameters.update(self.parameters)
        goal = 10 * float(parameters["ksp_rtol"])
        residuals: list[float] = []

        def noted(residual: Vector) -> Vector:
            result = preconditioner(residual)
            residuals.append(np.sqrt(abs(self.layout.dot(residual, result))))
            return result

        def counted(direction: Vector) -> Vector:
            """An error here counts in proportion to the residual, so later solves may be looser."""
            self.steps += 1
            progress = residuals[0] / residuals[-1] if residuals and residuals[-1] else 1.0
            with self.solving_to(min(LOOSEST, goal * progress)):
                return operator(direction)

        stagnation = _Stagnation()
        is_enough: StoppingTest | None = stagnation
        if not self.is_by_differences:
            is_enough = None if "ksp_rtol" in self.parameters else _error_is_small
        solution, steps, failure = krylov(
            self.comm, counted, noted, rhs, parameters, "hdsa_", is_enough
        )
        if failure and "ksp_max_it" in self.parameters:
            raise HDSAError(
                f"The Hessian solve did not converge in {steps} steps ({failure}). Raise "
                "ksp_max_it or ksp_rtol in solver_parameters, or leave ksp_max_it out."
            )
        if (failure or stagnation.is_too_early) and accuracy is EXACT:  # as if H were singular
            raise NotConvex(0.0)
        return solution
