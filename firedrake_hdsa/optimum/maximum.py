"""The refusal of a control that maximises the objective."""

from ..errors import HDSAError
from .problem import CheapProblem


def require_minimisation(problem: CheapProblem) -> None:
    """Refuse a maximum, and a control that a maximiser gave. A saddle point is only damped."""
    active = problem.quadratic.active
    count = problem.model.comm.allreduce
    held = count(int((active.at_lower | active.at_upper).sum()))
    on_bound = (problem.optimum == problem.feasible.box).any(axis=0) & (active.residual != 0)
    pulled_off = count(int(on_bound.sum()))
    change = problem.derivatives.value - problem.model.recorded_objective
    margin = 1e-6 * abs(problem.derivatives.value)
    rose = problem.model.is_replayed and change > margin
    wrong = rose and pulled_off > 0 and not held and not problem.feasible.constraints
    energies = [0.0, *problem.scaling.energies]
    seems_concave = min(energies) < 0 and max(energies) == 0
    if seems_concave and not wrong:
        minimised = change < -margin or held > pulled_off
        if not minimised or problem.convergence.is_stationary:
            highest, lowest = (sign * problem.quadratic.extreme_convexity(sign) for sign in (1, -1))
            wrong = lowest < 0 and highest < -lowest * (1.0 if rose else 1e-3)
    if wrong:
        raise HDSAError(
            "This control is a maximum of Jhat, or on the way to one: the Hessian has negative "
            "or zero curvature, or the gradient points away from the bounds. If you maximised, "
            "set Jhat.scale = -1, or pass a MaximizationProblem."
        )
