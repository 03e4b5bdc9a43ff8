"""The equations that give the state, and a tape on which terms are added to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import petsctools
import ufl
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..errors import HDSAError
from ..fields.internals import equation_of, solve_block_like, solver_arguments_of
from ..fields.vectors import is_real
from .objective import Model
from .recording import Step, descendants, is_mesh, outputs

MAX_NEWTON_STEPS = 20  # a corrected equation that needs more, from a good guess, is of no use

Variable = BlockVariable  # one value on the tape


class CheapEquation:
    """F(u, v) = 0, as each of its ``steps`` solves it, written for one private ``unknown``."""

    def __init__(self, model: Model, steps: Sequence[Step]) -> None:
        self.steps = steps
        self.space = steps[0].output.output.function_space()
        self.unknown = fd.Function(self.space)
        self.test = fd.TestFunction(self.space)
        self._residuals: dict[tuple[int, int], ufl.BaseForm] = {}
        solved = outputs(steps)
        later = solved | outputs(descendants(model.cut.steps, solved))
        self.controls = controls = model.recording.controls
        self._driven = {*controls, *outputs(descendants(model.cut.steps, controls))} - later
        self._variables = {id(variable.output): variable for variable in controls}

    def residual(self, step: Step) -> ufl.BaseForm:
        """F, with the Functions that ``step`` reads."""
        equation = equation_of(step.block)
        if equation is None:
            raise HDSAError(f"The equation that gives {step.name} cannot be read from the tape.")
        key = id(equation.lhs), id(equation.rhs)
        if key not in self._residuals:
            if len(equation.lhs.arguments()) == 2:
                self._residuals[key] = ufl.action(equation.lhs, self.unknown) - equation.rhs
            else:
                self._residuals[key] = ufl.replace(equation.lhs, {step.output.output: self.unknown})
        return self._residuals[key]

    def derivative(self, step: Step, by: fd.Function, direction: ufl.core.expr.Expr) -> ufl.Form:
        """Of F's integrals. It is empty where they do not read ``by``."""
        residual = self.residual(step)
        parts = residual.components() if isinstance(residual, ufl.FormSum) else [residual]
        weights = residual.weights() if isinstance(residual, ufl.FormSum) else [1]
        # UFL takes no expression as the direction where the form has the gradient of ``by``.
        own = direction if isinstance(direction, ufl.Argument) else fd.Function(by.function_space())
        changes = (
            weight
            * ufl.replace(expand_derivatives(ufl.derivative(part, by, own)), {own: direction})
            for weight, part in zip(weights, parts)
            if isinstance(part, ufl.Form) and by in part.coefficients()
        )
        return sum((form for form in changes if isinstance(form, ufl.Form)), ufl.Form([]))

    def drivers(self, step: Step) -> list[Variable]:
        """The Functions by which the control acts on ``step``, other than earlier solutions."""
        return [v for v in step.inputs if v in self._driven and isinstance(v.output, fd.Function)]

    def variables(self, step: Step, form: ufl.Form) -> list[Variable]:
        """For the Functions and Constants in ``form``: those that ``step`` reads, or new ones."""
        reads = {id(variable.output): variable for variable in step.inputs}
        items = sorted(extract_type(form, (fd.Function, fd.Constant)), key=lambda i: i.count())
        for item in items:
            if id(item) not in self._variables:
                self._variables[id(item)] = Variable(item)
        known = {**self._variables, **reads}
        return [known[id(item)] for item in items if item is not self.unknown]

    def new_guess(self) -> Variable:
        """A variable for the value that Newton starts from, which no step of the tape writes."""
        return Variable(self.unknown)

    def with_terms(
        self, step: Step, residual: ufl.BaseForm, terms: ufl.Form, guess: Variable
    ) -> Step:
        """``step``, but solving ``residual``: F plus ``terms``. Newton starts at ``guess``."""
        inputs = list(dict.fromkeys([*step.inputs, *self.variables(step, terms)]))
        own = [v for v in step.block.get_dependencies() if v is not step.guess]
        added = [v for v in inputs if v not in step.inputs and isinstance(v.output, fd.Function)]
        arguments = _for_any_matrix(solver_arguments_of(step.block))
        block = solve_block_like(
            step.block, residual, self.unknown, [*own, *added, guess], arguments
        )
        return Step(block, inputs, step.output, guess, is_solve=True)


def correctable_equations(model: Model) -> list[CheapEquation]:
    """Those that give the state. Where no term can be added to them, it raises with the reason."""
    if model.members.size > 1:
        raise HDSAError("The members of an ensemble get no terms.")
    found = [CheapEquation(model, steps) for steps in model.cut.state_equations()]
    if not found:
        raise HDSAError("The tape has no equation to correct, since no solve gives the state.")
    last = model.recording.moved_meshes
    for equation in found:
        read = (v for step in equation.steps for v in step.inputs if is_mesh(v))
        if any(last.get(v.output, v) is not v for v in read):
            raise HDSAError("An equation that is solved on several shapes gets no terms.")
        spaces = list(equation.space)
        is_special = any(is_real(space) or space.boundary_set for space in spaces)
        if is_special or any(space.mesh() is not spaces[0].mesh() for space in spaces):
            raise HDSAError(
                "An equation in an R space, a restricted space or on several meshes gets no terms."
            )
    return found


def _for_any_matrix(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The user's arguments to a solve, for an equation that may not be linear or symmetric."""
    given = petsctools.flatten_parameters(arguments.get("solver_parameters") or {})
    parameters = {name: value for name, value in given.items() if not name.startswith("snes_")}
    if parameters.get("pc_type", "lu") in ("lu", "cholesky"):
        parameters = {name: value for name, value in parameters.items() if "mumps_" in name}
    else:
        parameters.update(ksp_type="fgmres", ksp_pc_side="right", ksp_norm_type="unpreconditioned")
    parameters.update(snes_type="newtonls", snes_linesearch_type="bt", snes_max_it=MAX_NEWTON_STEPS)
    names = (
        "nullspace",
        "transpose_nullspace",
        "near_nullspace",
        "appctx",
        "form_compiler_parameters",
    )
    kept = {name: arguments[name] for name in names if arguments.get(name) is not None}
    return {**kept, "solver_parameters": parameters}
