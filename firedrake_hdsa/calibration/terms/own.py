"""The terms that the user adds, as UFL."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import ufl

from ...errors import HDSAError
from ...fields.layout import as_list
from ...fields.vectors import space_key
from ...model.equations import CheapEquation
from ...model.objective import Model
from ...model.recording import descendants, outputs

GivenTerms: TypeAlias = bool | ufl.Form | Sequence[ufl.Form] | Mapping[str, ufl.Form]


def named_terms(given: GivenTerms) -> dict[str, ufl.Form]:
    if isinstance(given, bool):
        return {}
    if not isinstance(given, Mapping):
        given = {f"your term {index}": form for index, form in enumerate(as_list(given))}
    for form in given.values():
        if not (isinstance(form, ufl.Form) and len(form.arguments()) == 1):
            raise HDSAError(
                "terms must be True, False, or forms that are linear in a TestFunction, such as "
                f"{{'radiation': u**4 * v * ds}}, but it holds {form!r:.80}."
            )
    return {str(name): form for name, form in given.items()}


def assigned_terms(
    model: Model, equations: Sequence[CheapEquation], terms: Mapping[str, ufl.Form]
) -> list[dict[str, ufl.Form]]:
    """For each equation, the terms that belong to it, written for its own unknown."""
    found: list[dict[str, ufl.Form]] = [{} for _ in equations]
    for name, form in terms.items():
        key = space_key(form.arguments()[0].function_space())
        fitting = [i for i, equation in enumerate(equations) if space_key(equation.space) == key]
        if len(fitting) > 1:
            fitting = [i for i in fitting if _unknowns(model, equations[i], form)]
        if len(fitting) != 1:
            raise HDSAError(
                f"The term {name!r} belongs to no one equation of the state. Write it with a "
                "TestFunction of that equation's whole space, and with its solution."
            )
        equation = equations[fitting[0]]
        form = ufl.replace(form, dict.fromkeys(_unknowns(model, equation, form), equation.unknown))
        _require_followed(model, equation, name, form)
        found[fitting[0]][name] = form
    return found


def _unknowns(model: Model, equation: CheapEquation, form: ufl.Form) -> list[ufl.Coefficient]:
    """The Functions in ``form`` that the equation solves for, or else the state's copy of one."""
    solved = [step.output.output for step in equation.steps]
    later = outputs(descendants(model.cut.steps, outputs(equation.steps)))
    listed = [item.variable.output for item in model.cut.observed if item.variable in later]
    listed = [f for f in listed if space_key(f.function_space()) == space_key(equation.space)]
    for functions in (solved, listed):
        found = [item for item in form.coefficients() if any(item is f for f in functions)]
        if found:
            return found
    return []


def _require_followed(model: Model, equation: CheapEquation, name: str, form: ufl.Form) -> None:
    """A Function that the equation does not read is held, so the control must not reach it."""
    changing = {id(variable.output) for variable in model.cut.active}
    for step in equation.steps:
        for variable in equation.variables(step, form):
            item = variable.output
            is_read = variable in step.inputs or variable in equation.controls
            if not is_read and isinstance(item, fd.Function):
                if id(model.recording.whole_of(item)[0]) in changing:
                    raise HDSAError(
                        f"The term {name!r} reads {item.name()}, which changes with the control, "
                        "but which the equation does not read. Use the solution, the control, and "
                        "the Functions in the equation. For a mixed solution use split."
                    )
