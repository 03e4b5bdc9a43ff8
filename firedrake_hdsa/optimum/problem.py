"""The low-fidelity problem at its optimum, and high-fidelity runs set against it."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..data.states import StateVectors
from ..fields.linalg import Parameters
from ..fields.vectors import Rows, Vector
from ..tape import Derivatives, Model, Point, check_derivatives, check_replay
from .bounds import Box
from .hessian import HessianSolver
from .step import QuadraticModel


@dataclass(frozen=True)
class Run:
    """One run, as vectors. A field that was left out has the low-fidelity values."""

    control: Vector
    state: Vector
    discrepancy: Vector
    objective: float
    given: tuple[bool, ...]  # for each field


class LinearisedProblem:
    """min J(S̃(z), z) within ``bounds``, with its derivatives at ``optimum``.

    Attributes
    ----------
    controls, states
        The layouts of z and of S̃(z).
    point, derivatives
        The model's replay at the optimum, and the objective's derivatives there.
    hessian
        H, and solves with it.
    quadratic
        The quadratic model that the linear update minimises.
    check, progress
        Whether to warn about the inputs, and whether to show progress bars.
    """

    def __init__(
        self,
        model: Model,
        optimum: Vector,
        bounds: Box,
        parameters: Parameters | None,
        *,
        check: bool,
        progress: bool,
    ) -> None:
        self.model, self.optimum, self.bounds = model, optimum, bounds
        self.controls, self.states, self.comm = model.controls, model.states, model.comm
        self.check, self.progress = check, progress
        self.point = Point(model, optimum)
        if check:
            check_replay(self.point)
        self.derivatives = Derivatives(self.point)
        interior = (bounds.lower < optimum) & (optimum < bounds.upper)
        self.hessian = hessian = HessianSolver(self.derivatives, interior, parameters)
        if check:
            free = hessian.optimised & interior
            check_derivatives(self.derivatives, lambda dual: hessian.precondition(dual, free))
        self.quadratic = QuadraticModel(optimum, self.derivatives.gradient, bounds, hessian)

    def objective(self, z: Vector, discrepancy: Vector) -> float:
        """J(S̃(z) + discrepancy, z)"""
        with closing(self.point.moved(z)) as point:
            return point.objective(discrepancy)

    def observe(self, control: Vector, fields: StateVectors) -> Run:
        """y = S(z) − S̃(z) and the true objective, from the expensive model's state S(z)."""
        with closing(self.point.moved(control)) as point:
            spans = (field.span for field in self.states.fields)
            parts = [point.state[span] if f is None else f for f, span in zip(fields, spans)]
            state = np.concatenate(parts)
            discrepancy = state - point.state
            given = tuple(field is not None for field in fields)
            return Run(control, state, discrepancy, point.objective(discrepancy), given)

    def common_discrepancies(self, runs: Sequence[Run]) -> Rows:
        """The runs' discrepancies. A field that any run leaves out is zero in all of them."""
        given = self.states.spread(np.all([run.given for run in runs], axis=0))
        return np.array([run.discrepancy * given for run in runs])

    def close(self) -> None:
        """Free the kept factorisations. They are made again if they are needed."""
        self.model.cache.clear()
        self.hessian.geometry.release()
