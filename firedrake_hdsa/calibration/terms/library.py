"""The terms of all the state's equations, as the columns of one regression."""

from collections.abc import Mapping, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from ...fields.vectors import Vector
from ...model.blocks import moved
from ...model.equations import CheapEquation
from ...model.objective import Model, Point
from ...model.recording import Values
from ...optimum.problem import CheapProblem
from ...runs.run import Run
from ...support.reporting import stage
from .candidates import Candidates
from .modes import StateModes
from .regression import Group

MULTIPLIER_TOLERANCE = 1e-6  # of the adjoint solves


class Library:
    """A column is one form of one term, times one function of its equation's basis.

    One adjoint sweep for each of the ``modes``, at the optimum, serves all terms and all runs.
    ``own`` are the user's terms for each equation.

    Attributes
    ----------
    groups
        Each term's columns with a constant coefficient, and with a varying one if it may vary.
    roughness
        The covariance of the modes, if the equations lack a source of white noise.
    """

    @stage("terms_setup")
    def __init__(
        self,
        problem: CheapProblem,
        equations: Sequence[CheapEquation],
        own: Sequence[Mapping[str, ufl.Form]] | None,
        modes: StateModes,
    ) -> None:
        self._model = problem.model
        self._meshes = problem.model.recording.moved_meshes
        self._parts: list[Candidates] = []
        for index, equation in enumerate(equations):
            label = f" for {equation.steps[-1].name}" if len(equations) > 1 else ""
            given = own[index] if own else {}
            self._parts.append(Candidates(problem, equation, given, label, len(modes.duals)))
        self._find_multipliers(problem, modes)
        self.roughness = np.sum([part.roughness() for part in self._parts], axis=0)
        self.groups: list[Group] = []
        self._places: dict[str, tuple[Candidates, np.ndarray]] = {}
        self._ends = [0]
        for part in self._parts:
            self._add_groups(part)

    def _find_multipliers(self, problem: CheapProblem, modes: StateModes) -> None:
        sums = {
            step.output: rows
            for part in self._parts
            for window, rows in zip(part.windows, part.multipliers)
            for step in window
        }

        def record(mode: int, solution: object, multiplier: Vector) -> None:
            if solution in sums:
                sums[solution][mode] += multiplier

        with problem.solver.solving_to(MULTIPLIER_TOLERANCE):
            for mode, dual in enumerate(modes.duals):
                problem.point.replay.multipliers(dual, partial(record, mode))

    def _add_groups(self, part: Candidates) -> None:
        start = self._ends[-1]
        for term in part.terms:
            shape = len(term.forms), len(part.basis)
            columns = start + np.arange(np.prod(shape)).reshape(shape)
            start += columns.size
            self._places[term.name] = part, columns
            self.groups.append(Group(term, columns[:, 0], varies=False))
            if term.varies:
                self.groups.append(Group(term, columns.ravel(), varies=True))
        self._ends.append(start)

    def trajectory(self, point: Point) -> Values:
        """What the terms read of a replay."""
        read = [v for part in self._parts for v in part.variables]
        return point.replay.selected([*self._meshes.values(), *read])

    def solutions(self, trajectory: Values, run: Run) -> list[list[Vector]]:
        return [part.solutions(trajectory, run) for part in self._parts]

    def effects(self, trajectory: Values, run: Run | None = None) -> np.ndarray:
        """A row for each mode. The fields that ``run`` has given take the place of the model's."""
        with moved({mesh: trajectory[variable] for mesh, variable in self._meshes.items()}):
            blocks = [part.effects(trajectory, run) for part in self._parts]
        return np.hstack([block.reshape(len(block), -1) for block in blocks])

    def corrected(self, coefficients: np.ndarray, guesses: Sequence[Sequence[Vector]]) -> Model:
        """The model with the terms added. Newton's method starts from the ``guesses``."""
        steps = []
        values = {}
        for part, own, guess in zip(self._parts, np.split(coefficients, self._ends[1:]), guesses):
            new, given = part.steps_with(own.reshape(-1, len(part.basis)), guess)
            steps += new
            values.update(given)
        return self._model.on(self._model.recording.with_steps(steps, values))

    def coefficient(self, name: str, coefficients: np.ndarray) -> fd.Function:
        part, columns = self._places[name]
        return part.function(coefficients[columns], is_vector=len(columns) > 1)
