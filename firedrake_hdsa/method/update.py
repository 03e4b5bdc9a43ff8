"""The post-optimality sensitivity −H⁻¹ B of equation (5), applied to a discrepancy."""

from typing import Protocol

from ..fields.vectors import Action, Vector
from .discrepancy import Discrepancy


class CheapModel(Protocol):
    """All that the method needs of the cheap problem min J(S̃(z), z), at its optimum: (2)."""

    @property
    def z(self) -> Vector:
        """z̃"""

    @property
    def state_gradient(self) -> Vector:
        """J_u"""

    def gradient_change(self, shift: Vector) -> Vector:
        """(S̃′ᵀ J_uu + J_zu) shift: what adding ``shift`` to the state does to the gradient."""

    def summed(self, dual: Vector) -> Vector:
        """The sum over the members of an ensemble, which each have a state. Alone, ``dual``."""


def gradient_perturbation(model: CheapModel, discrepancy: Discrepancy) -> Vector:
    """b = (S̃′ᵀ J_uu + J_zu) δ(z̃) + δ′ᵀ J_u, which the paper calls Bθ: (7), (8) and (20).

    It is the change that δ makes to the gradient at the optimum, to first order in δ.
    """
    through_value = model.gradient_change(discrepancy(model.z))
    through_slope = model.summed(discrepancy.transpose(model.state_gradient))
    return through_value + through_slope


def updated_optimum(optimum: Vector, perturbation: Vector, solve_hessian: Action) -> Vector:
    """z̃ − H⁻¹ b, where the gradient is zero again, to first order: (4) and (5).

    With the posterior mean's b it is the paper's z̄. With a draw's b it is a sample of the optimum.
    """
    return optimum - solve_hessian(perturbation)
