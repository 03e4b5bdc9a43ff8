"""The terms that one equation may lack, and what each does to the state's modes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ...fields.layout import Field, Layout, component_numbers
from ...fields.linalg import Matrix
from ...fields.matrices import Geometry
from ...fields.vectors import Rows, Space, Vector, dot, largest, space_key, total, write
from ...model.equations import CheapEquation, Variable
from ...model.recording import Step, Values
from ...optimum.problem import CheapProblem
from ...runs.run import Run
from .dictionary import Quantity, Term, control_terms, generic_terms
from .modes import coefficient_modes

MAX_WINDOWS = 8  # a time loop's steps are taken in so many runs, each at its middle step
NO_EFFECT = 1e-9  # of a term's own size: less is the round-off of one that no equation feels
SAME_VALUES = (
    1e-10  # relative: a solution that differs less from a field of the state is that field
)


def times(coefficients: ufl.core.expr.Expr, forms: Sequence[ufl.Form]) -> ufl.Form:
    """Σ_k c_k r_k, for coefficients that are constant on each cell."""
    integrals = []
    for index, form in enumerate(forms):
        for integral in form.integrals():
            is_inner = integral.integral_type().startswith("interior_facet")
            factor = ufl.avg(coefficients[index]) if is_inner else coefficients[index]
            integrals.append(integral.reconstruct(integrand=factor * integral.integrand()))
    return ufl.Form(integrals)


class _Loads:
    """The matrix from the ``forms``' coefficients on the cells to the equation's residual."""

    def __init__(self, equation: CheapEquation, step: Step, forms: Sequence[ufl.Form]) -> None:
        self._count = len(forms)
        space = fd.VectorFunctionSpace(mesh_of(equation.space), "DG", 0, dim=len(forms))
        form = times(fd.TrialFunction(space), forms)
        on_tape = {*step.inputs, *equation.controls}
        read = [variable for variable in equation.variables(step, form) if variable in on_tape]
        self.variables = [v for v in read if isinstance(v.output, fd.Function)]
        self._copies = [fd.Function(v.output.function_space()) for v in self.variables]
        self._form = ufl.replace(form, {v.output: f for v, f in zip(self.variables, self._copies)})
        self._unknown = equation.unknown

    def products(self, solution: Vector, values: Values, weights: Rows, basis: Rows) -> np.ndarray:
        """This rank's w · r_k(ψ), for each w in ``weights``, each form and each ψ in ``basis``."""
        write(self._unknown, solution)
        for variable, function in zip(self.variables, self._copies):
            write(function, values[variable])
        matrix = Matrix(fd.assemble(self._form, mat_type="aij").petscmat)
        found = [(basis @ matrix.transpose(w).reshape(-1, self._count)).T for w in weights]
        matrix.destroy()
        return np.array(found)


def mesh_of(space: Space) -> fd.MeshGeometry:
    return next(iter(space)).mesh()


class Candidates:
    """The terms for ``equation``: the package's, and the user's ``own``.

    Attributes
    ----------
    terms
        Their forms are the last step's. Only the control's and the user's differ in others.
    windows
        The steps, in runs of consecutive ones.
    multipliers
        For each window and each mode of the state, the sum of λ over the window's steps.
    basis
        The functions that a coefficient is a sum of.
    """

    def __init__(
        self,
        problem: CheapProblem,
        equation: CheapEquation,
        own: Mapping[str, ufl.Form],
        label: str,
        modes: int,
    ) -> None:
        self._problem = problem
        self.equation = equation
        self._own = own
        self._label = label
        self._layout = Layout(equation.space)
        steps = equation.steps
        parts = np.array_split(np.arange(len(steps)), min(len(steps), MAX_WINDOWS))
        self.windows = [[steps[index] for index in part] for part in parts]
        self._middles = [window[len(window) // 2] for window in self.windows]
        self._levels: dict[Variable, fd.Function] = {}
        solutions = problem.point.replay.selected(
            [step.output for step in [*self._middles, steps[-1]]]
        )
        self._places = {
            step: self._in_state(solutions[step.output]) for step in [*self._middles, steps[-1]]
        }
        self._generic = generic_terms(self._quantities(solutions[steps[-1].output]))
        self._specific: dict[Hashable, list[Term]] = {}
        self.terms = self.terms_at(steps[-1])
        self.basis = coefficient_modes(mesh_of(equation.space))
        self.multipliers = np.zeros((len(self.windows), modes, self._layout.size))

    def _in_state(self, solution: Vector) -> list[int | None]:
        """For each field of the ``solution`` at the optimum, the field of the state that it is."""
        point = self._problem.point
        comm = point.model.comm

        def is_same(own: Field, other: Field) -> bool:
            if space_key(own.space) != space_key(other.space):
                return False
            gap = largest(comm, solution[own.span] - point.state[other.span])
            return gap <= SAME_VALUES * largest(comm, solution[own.span])

        fields = list(enumerate(point.model.states.fields))
        return [
            next((i for i, f in fields if is_same(own, f)), None) for own in self._layout.fields
        ]

    def _quantities(self, solution: Vector) -> list[Quantity]:
        """A field whose equation lacks it, as a pressure's does, is a constraint, and gets none."""
        problem = self._problem
        equation = self.equation
        model = problem.model
        last = equation.steps[-1]
        resting = problem.origin.level
        is_mixed = len(equation.space) > 1
        jacobian = equation.derivative(last, equation.unknown, fd.TrialFunction(equation.space))
        unknowns = zip(ufl.split(equation.unknown), ufl.split(equation.test))
        found = []
        for index, field in enumerate(self._layout.fields):
            u, v = next(unknowns) if is_mixed else (equation.unknown, equation.test)
            if is_mixed and not _has_diagonal(jacobian, index):
                continue
            geometry = Geometry(Layout(field.space), other=model.state_geometry)
            place = self._places[last][index]
            own = solution[field.span]
            level = (
                geometry.means(own) if place is None else resting[model.states.fields[place].span]
            )
            label = f" of field {index}" * is_mixed + self._label
            found += _split(label, geometry, u, v, own, level)
        return found

    def terms_at(self, step: Step) -> list[Term]:
        """With the Functions that ``step`` reads."""
        equation = self.equation
        drivers = equation.drivers(step)
        key = id(equation.residual(step)), *drivers
        if key not in self._specific:
            gain = cubic = ufl.Form([])
            for variable in drivers:
                offset = variable.output - self._level(variable)
                gain += equation.derivative(step, variable.output, offset)
                cubic += equation.derivative(
                    step, variable.output, ufl.inner(offset, offset) * offset
                )
            terms = [
                replace(term, name=term.name + self._label) for term in control_terms(gain, cubic)
            ]
            self._specific[key] = terms + [Term(n, [form], True) for n, form in self._own.items()]
        return self._generic + self._specific[key]

    def _level(self, variable: Variable) -> fd.Function:
        """Where a control rests. For a Function that is made from one, its mean at the optimum."""
        problem = self._problem
        if variable not in self._levels:
            space = variable.output.function_space()
            level = problem.model.cut.split_control(problem.origin.control).get(variable)
            if level is None:
                value = problem.point.replay.selected([variable])[variable]
                level = Geometry(Layout(space), other=problem.model.control_geometry).means(value)
            self._levels[variable] = write(fd.Function(space), level)
        return self._levels[variable]

    @cached_property
    def _loads(self) -> list[list[_Loads | None]]:
        """For each window. The generic terms are apart, so that other problems share a kernel."""
        count = len(self._generic)

        def loads(step: Step, terms: Sequence[Term]) -> _Loads | None:
            forms = [form for term in terms for form in term.forms]
            is_empty = all(form.empty() for form in forms)
            return None if is_empty else _Loads(self.equation, step, forms)

        generic = loads(self._middles[0], self._generic)
        return [[generic, loads(step, self.terms_at(step)[count:])] for step in self._middles]

    @property
    def variables(self) -> list[Variable]:
        """What the terms read of a replay."""
        read = [v for loads in self._loads for part in loads if part for v in part.variables]
        return [*(step.output for step in self._middles), *read]

    def solutions(self, trajectory: Values, run: Run | None = None) -> list[Vector]:
        """For each window. The fields that ``run`` has given take the place of the model's."""
        found = []
        for step in self._middles:
            solution = trajectory[step.output].copy()
            for field, place in zip(self._layout.fields, self._places[step]):
                given = None if run is None or place is None else run.data.fields[place]
                if given is not None:
                    solution[field.span] = given
            found.append(solution)
        return found

    def effects(self, trajectory: Values, run: Run | None = None) -> np.ndarray:
        """On each mode of the state, of each form times each function of the ``basis``."""
        layout = self._layout
        counts = [sum(len(term.forms) for term in terms) for terms in (self._generic, self.terms)]
        total = np.zeros((self.multipliers.shape[1] + 1, counts[1], len(self.basis)))
        windows = zip(self._loads, self.multipliers, self.solutions(trajectory, run))
        for loads, multipliers, solution in windows:
            # A last, random weight shows each term's size, also in rows that a condition replaces.
            probe = layout.noise(5) * layout.sizes(np.abs(multipliers).max(axis=0))
            weights = np.vstack([multipliers, probe])
            for part, columns in zip(loads, (slice(counts[0]), slice(counts[0], None))):
                if part:
                    total[:, columns] += part.products(solution, trajectory, weights, self.basis)
        *effects, sizes = layout.comm.allreduce(total)
        is_felt = np.abs(effects).max(axis=(0, 2)) > NO_EFFECT * np.abs(sizes).max(axis=1)
        return effects * is_felt[:, None]

    def roughness(self) -> np.ndarray:
        """The covariance of the state's modes, if the equation lacks a source of white noise."""
        covariance = np.zeros((self.multipliers.shape[1],) * 2)
        for field in self._layout.fields:
            mass = Geometry(Layout(field.space), other=self._problem.model.state_geometry)
            gram = sum(mass.grams(rows[:, field.span])[0] for rows in self.multipliers)
            covariance = covariance + gram / (np.trace(gram) or 1.0)
        return covariance

    def steps_with(
        self, coefficients: np.ndarray, guesses: Sequence[Vector]
    ) -> tuple[list[Step], Values]:
        """The equation's steps with the terms added, and the values of the ``guesses`` for them.

        ``coefficients`` has a row for each form, with its factor on each function of the ``basis``.
        """
        equation = self.equation
        used = np.flatnonzero(coefficients.any(axis=1))
        if not len(used):
            return [], {}
        factors = self.function(coefficients[used], is_vector=True)
        sums: dict[int, tuple[ufl.BaseForm, ufl.Form]] = {}
        steps = []
        values = {}
        for window, guess in zip(self.windows, guesses):
            variable = equation.new_guess()
            values[variable] = guess
            for step in window:
                forms = [form for term in self.terms_at(step) for form in term.forms]
                key = id(self.terms_at(step)[-1])
                if key not in sums:
                    terms = times(factors, [forms[index] for index in used])
                    sums[key] = equation.residual(step) + terms, terms
                steps.append(equation.with_terms(step, *sums[key], variable))
        return steps, values

    def function(self, coefficients: np.ndarray, *, is_vector: bool) -> fd.Function:
        """Some rows of ``coefficients``, as a Function that is constant on each cell."""
        mesh = mesh_of(self.equation.space)
        space = fd.FunctionSpace(mesh, "DG", 0)
        if is_vector:
            space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(coefficients))
        return write(fd.Function(space), (coefficients @ self.basis).T.ravel())


def _split(
    label: str, geometry: Geometry, u: Expr, v: Expr, values: Vector, level: Vector
) -> list[Quantity]:
    """A field as one vector, which has a zero of its own, or as scalars that rest at ``level``."""
    (field,) = geometry.layout.fields
    ((_, matrices),) = geometry.fields
    comm = matrices.comm
    is_vector = u.ufl_shape == (matrices.mesh.geometric_dimension,)
    numbers = component_numbers(field)
    found = []
    for number, index in enumerate([()] if is_vector else np.ndindex(u.ufl_shape)):
        own = np.full(len(values), True) if is_vector else numbers == number
        rest = 0.0 if is_vector else total(comm, level[own]) / max(comm.allreduce(own.sum()), 1)
        offset = own * (values - rest)
        stiffness = matrices.componentwise(matrices.stiffness.apply, offset)
        size = fd.Constant(geometry.norm(offset) ** 2 / matrices.volume or 1.0)
        steepness = fd.Constant(abs(dot(comm, offset, stiffness)) / matrices.volume or 1.0)
        part, test = (item[index] if index else item for item in (u, v))
        w = part if is_vector else part - fd.Constant(rest)
        name = f" of component {number}" * bool(index) + label
        found.append(Quantity(name, field.space, part, test, w, size, steepness))
    return found


def _has_diagonal(jacobian: ufl.Form, index: int) -> bool:
    """Whether the equation of one field of a mixed space reads that field."""
    substitutes = {}
    for argument in jacobian.arguments():
        entries = [
            part[i] if number == index else 0
            for number, part in enumerate(ufl.split(argument))
            for i in np.ndindex(part.ufl_shape)
        ]
        substitutes[argument] = ufl.as_vector(entries)
    return not expand_derivatives(ufl.replace(jacobian, substitutes)).empty()
