"""L⁻¹, the prior's covariance in the state. L is the weight of the norm in equation (10)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import HDSAError
from ..fields.krylov import krylov
from ..fields.layout import Layout
from ..fields.matrices import FieldMatrices
from ..fields.vectors import Vector


class FieldCovariance:
    """L⁻¹ = γ⁻² s D⁻¹ M D⁻¹ s for one field, with D = ε K + M.

    K and M are the stiffness and the mass matrix. The paper has s = 1 and no boundary term in D.
    A subclass may set both.
    """

    robin = 0.0  # the weight of a boundary term in D
    is_scaled = False  # whether s differs from one

    def __init__(self, matrices: FieldMatrices, gamma: float, epsilon: float) -> None:
        self.matrices = matrices
        self.gamma = gamma
        self.epsilon = epsilon

    @cached_property
    def scale(self) -> Vector:
        """s, for one component."""
        return np.ones(self.matrices.mass.mat.local_size[0])

    def _smooth(self, vector: Vector) -> Vector:
        """D⁻¹ vector"""
        return self.matrices.componentwise(self.matrices.inverse(self.epsilon, self.robin), vector)

    def _scaled(self, vector: Vector) -> Vector:
        return np.repeat(self.scale, self.matrices.components) * vector

    def sample(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, L⁻¹)."""
        return self._scaled(self._smooth(self.matrices.white_noise(rng))) / self.gamma

    def apply(self, weight: Vector) -> Vector:
        """L⁻¹ weight"""
        matrices = self.matrices
        smoothed = self._smooth(self._scaled(weight))
        weighted = matrices.componentwise(matrices.mass.apply, smoothed)
        return self._scaled(self._smooth(weighted)) / self.gamma**2

    def shifted_solve(self, shift: float, noise: str, rhs: Vector) -> tuple[Vector, int]:
        """Solve (W + shift L) x = rhs. Returns x and the number of CG steps.

        W weighs the misfit: it is I for the paper's ``"nodal"`` noise, and M for ``"L2"``.

        With a = γ √shift and F = a D + M, the preconditioner F M⁻¹ F puts the spectrum in [1/2, 1]
        when W = M and s = 1. Otherwise the M in F is scaled to match the diagonal of s W s.
        """
        matrices = self.matrices
        scale = self.scale
        mass = matrices.mass
        factor = self.gamma * np.sqrt(shift)

        def operator(x: Vector) -> Vector:
            misfit = scale * (mass.apply(scale * x) if noise == "L2" else scale * x)
            rough = matrices.mass_inverse(factor * matrices.elliptic(self.epsilon, self.robin, x))
            return misfit + factor * matrices.elliptic(self.epsilon, self.robin, rough)

        def preconditioner(x: Vector) -> Vector:
            inverse = matrices.inverse(
                self.epsilon, self.robin, factor, match, (noise, self.is_scaled)
            )
            return inverse(mass.apply(inverse(x)))

        match = (scale**2 if noise == "L2" else scale**2 / mass.diagonal()) ** 0.25
        solution, steps, failure = krylov(
            matrices.comm,
            lambda x: matrices.componentwise(operator, x),
            lambda x: matrices.componentwise(preconditioner, x),
            self._scaled(rhs),
            {
                "ksp_type": "fcg",
                "ksp_rtol": 1e-9,
                "ksp_max_it": 2000,
                "ksp_fcg_mmax": 2,
                "ksp_fcg_truncation_type": "standard",
            },
            "hdsa_shifted_",
        )
        if failure:
            raise HDSAError(
                f"A solve for the posterior did not converge ({failure}). Make the prior's "
                "solver_parameters more accurate."
            )
        return self._scaled(solution), steps


class StateCovariance:
    """L⁻¹ for the whole state, whose fields are independent."""

    def __init__(self, states: Layout, fields: Sequence[FieldCovariance]) -> None:
        self.fields = fields
        self._spans = [field.span for field in states.fields]

    def sample(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, L⁻¹)."""
        return np.concatenate([field.sample(rng) for field in self.fields])

    def apply(self, weight: Vector) -> Vector:
        """L⁻¹ weight"""
        blocks = zip(self.fields, self._spans)
        return np.concatenate([field.apply(weight[span]) for field, span in blocks])

    def shifted_solve(self, shifts: np.ndarray, noise: str, rhs: Vector) -> tuple[Vector, int]:
        """Solve (W + shift L) x = rhs, with one shift for each field. Also gives the CG steps."""
        results = [
            field.shifted_solve(shift, noise, rhs[span])
            for field, span, shift in zip(self.fields, self._spans, shifts)
        ]
        solution = np.concatenate([part for part, _ in results])
        return solution, max(steps for _, steps in results)
