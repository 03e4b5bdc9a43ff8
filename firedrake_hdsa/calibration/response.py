"""The control metric of the automatic prior, which measures a change by what it does to the state.

Two models of one system differ by some operator on the state: δ ≈ K S̃(z). If all that is known of K
is its size, the covariance of δ(z) and δ(z′) is in proportion to (S̃(z), S̃(z′)).
"""

import numpy as np

from ..fields.vectors import Vector, anywhere
from ..hessian.dense import dense_if_few
from ..model.objective import Derivatives
from ..optimum.problem import CheapProblem
from ..runs.run import Run

# docs/results.md shows what these gain. A factor of 3 either way changes little.
# The weight of H, for what a control changes that the listed state does not show.
HESSIAN_WEIGHT = 0.3
DISCREPANCY_SHAPE_WEIGHT = 2.0  # the extra weight of a change that has the shape of δ itself
MAX_SOURCE_REACH = 10.0  # in sizes of the discrepancy


def source_reach(size: float, error: float) -> float:
    """What a large discrepancy adds to the squared change of state over which it may change.

    ``size`` and ``error`` are the squared state and discrepancy. A discrepancy far larger than the
    state is a source, and no operator on that state. It outlasts a step of its own size.
    """
    return error * min(error / size if size else np.inf, MAX_SOURCE_REACH**2)


class ResponseMetric:
    """Q = [S̃′ᵀ (M + w M e eᵀ M) S̃′ + h (H + μ Ω)] / size, about the ``best`` run.

    States are measured from ``level``, and controls from the problem's `Origin`.
    w is `DISCREPANCY_SHAPE_WEIGHT`.
    e is the unit field along that run's discrepancy, less its part along the state.
    h makes the second term `HESSIAN_WEIGHT` times the first along the control itself.

    Attributes
    ----------
    centre
        Where δ is likeliest to vanish: the best control, less the share that makes its state.
    size
        The squared length of a change of state at which δ changes by its own size.
    state_share
        The share of the squared state that counts in that size.
    response
        S̃′ z at the best control: what the control makes of the state.
    """

    def __init__(self, problem: CheapProblem, best: Run, level: Vector) -> None:
        self._problem = problem
        self._dot = problem.model.state_dot
        scaling = problem.scaling
        state = best.model_state - level
        data = best.discrepancy
        self._weights = _field_weights(problem.derivatives, state, data)
        size = self._square(state)
        rest = data - self._dot(state, self._mass(data)) / (size or 1.0) * state
        square = self._square(rest)
        is_round_off = square <= 1e-16 * self._square(best.state)
        self._shape = self._mass(rest) * (
            0.0 if is_round_off else np.sqrt(DISCREPANCY_SHAPE_WEIGHT / square)
        )
        self._direction = (best.control - problem.origin.control) * scaling.optimised
        self.response = response = problem.point.tangent(self._direction)
        made = self._square(response)
        left = self._square(state - response)
        share = max(0.0, 1 - left / size) if size else 0.0
        self.centre = best.control - share * self._direction
        self.size = min(made, size) + self._square(state - share * response)
        self.state_share = self.size / (size or 1.0)
        self.size = self.size + source_reach(size, self._square(data)) or made or 1.0
        if made <= 1e-12 * self.size:
            self._direction = scaling.precondition(scaling.probe())
            made = self._square(problem.point.tangent(self._direction))
        self._made = made or 1.0
        self._damping = problem.convergence.penalty
        convexity = problem.model.controls.dot(
            self._direction, scaling.damped(self._direction, self._damping)
        )
        self._hessian = HESSIAN_WEIGHT * self._made / convexity if convexity > 0 else 0.0
        self._damping *= self._hessian
        self._apply = dense_if_few(problem.model, self._product)
        if not self._hessian:
            self.leave_out_hessian()

    def leave_out_hessian(self) -> None:
        """Ω takes the place of a Hessian that is not positive."""
        length = self._problem.scaling.length(self._direction)
        self._hessian = 0.0
        self._damping = HESSIAN_WEIGHT * self._made / (length**2 or 1.0)
        self._apply = dense_if_few(self._problem.model, self._product)

    def _mass(self, state: Vector) -> Vector:
        return self._weights * self._problem.model.state_geometry.mass(state)

    def _square(self, state: Vector) -> float:
        return self._dot(state, self._mass(state))

    def _on_state(self, change: Vector) -> Vector:
        return self._mass(change) + self._dot(change, self._shape) * self._shape

    def __call__(self, direction: Vector) -> Vector:
        return self._apply(direction)

    def _product(self, direction: Vector) -> Vector:
        problem = self._problem
        scaling = self._problem.scaling
        if not anywhere(problem.model.comm, direction):
            return direction
        image = problem.derivatives.mixed_hessian(direction, self._hessian, self._on_state)
        if self._damping:
            image = image + self._damping * scaling.metric(direction)
        return image / ((1 + HESSIAN_WEIGHT) * self.size)

    def sample(self, rng: np.random.Generator) -> Vector:
        """A draw from N(0, Q) without the term in H, whose white noise would grow with the mesh."""
        problem = self._problem
        draws = []
        for _ in range(problem.model.members.size):  # each draw takes all members
            noise = problem.model.state_geometry.white_noise(rng)
            along = problem.model.members.bcast(problem.model.comm.bcast(rng.standard_normal()))
            draws.append(
                problem.point.adjoint(np.sqrt(self._weights) * noise + along * self._shape)
            )
        return draws[problem.model.members.rank] / np.sqrt((1 + HESSIAN_WEIGHT) * self.size)


def _field_weights(derivatives: Derivatives, state: Vector, discrepancy: Vector) -> Vector:
    """One over the squared size of each field that is read. A field's time steps share theirs."""
    model = derivatives.point.model
    states = model.states
    rows = np.array([state, discrepancy])
    squares = np.einsum("fii->f", model.state_geometry.grams(rows)) * derivatives.reads
    members = model.members
    sizes = states.pooled(squares)
    # Members that are alike are weighed as the entries of one list would be.
    totals = dict(zip(states.kinds, sizes))
    if len(set(members.allgather(len(totals)))) == 1:
        totals = dict(zip(totals, members.allreduce(np.array(list(totals.values())))))
        sizes = np.array([totals[kind] for kind in states.kinds])
    if not anywhere(members, sizes):
        sizes = np.ones(len(sizes))
    return states.spread(derivatives.reads / np.where(sizes > 0, sizes, np.inf))
