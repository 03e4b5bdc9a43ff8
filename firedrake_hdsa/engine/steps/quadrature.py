"""A form with its quadrature written out, so that its derivatives are integrated as it is.

UFL estimates a degree for each form anew. Where the integrand is no polynomial, a derivative with
another degree is not the derivative of the numbers that the form gives.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl import Form, Integral, classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals
from ufl.checks import is_cellwise_constant

from ...fields.linalg import Parameters
from ..internals import split_form

NOT_POLYNOMIAL = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Conditional,
    classes.Inverse,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
)


def _is_polynomial(integral: Integral) -> bool:
    integrand = integral.integrand()
    exponents = [power.ufl_operands[1] for power in extract_type(integrand, classes.Power)]
    divisors = [ratio.ufl_operands[1] for ratio in extract_type(integrand, classes.Division)]
    return (
        not extract_type(integrand, NOT_POLYNOMIAL)
        and all(isinstance(power, classes.IntValue) and int(power) > 0 for power in exponents)
        and all(map(is_cellwise_constant, divisors))
    )


def _has_a_degree(integral: Integral, compiler: Parameters) -> bool:
    options = {**compiler, **integral.metadata()}
    functions = extract_type(integral.integrand(), (classes.Coefficient, classes.Argument))
    families = {part.ufl_element().family() for f in functions for part in f.function_space()}
    is_estimated = options.get("quadrature_degree", "auto") in ("auto", "default", None, -1)
    return not is_estimated or not families.isdisjoint({"Quadrature", "Boundary Quadrature"})


def _with_degree(integral: Integral, compiler: Parameters) -> Integral:
    if _has_a_degree(integral, compiler):
        return integral
    (scaled,) = apply_integral_scaling(attach_estimated_degrees(Form([integral]))).integrals()
    estimate = scaled.metadata()["estimated_polynomial_degree"]
    most = {**compiler, **integral.metadata()}.get("max_quadrature_degree", np.inf)
    degree = most if np.max(estimate) > most else estimate
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})


def _kind(integral: Integral) -> tuple:
    return integral.ufl_domain(), integral.integral_type(), integral.metadata()


def _with_degrees(form: Form, compiler: Parameters) -> Iterator[Integral]:
    """The integrals as the form compiler groups them, each with the degree that it gets there."""
    grouped = group_form_integrals(preprocess_form(form, False), form.ufl_domains()).integrals()
    for integral in grouped:
        fixed = _with_degree(integral, compiler)
        if "otherwise" not in integral.subdomain_id():
            yield fixed
            continue
        # No measure stands for the rest of a domain, so the other subdomains are taken off again.
        yield fixed.reconstruct(subdomain_id="everywhere")
        for other in grouped:
            if other is not integral and _kind(other) == _kind(integral):
                yield -fixed.reconstruct(subdomain_id=other.subdomain_id())


def _with_own_quadrature(form: Form, compiler: Parameters) -> Form:
    """The same numbers as ``form``. Each block of a mixed form has a degree of its own."""
    integrals: list[Integral] = []
    for indices, block in split_form(form):
        if not isinstance(block, Form) or block.empty():
            continue
        fields = {
            part: ufl.split(whole)[index]
            for part, whole, index in zip(block.arguments(), form.arguments(), indices)
            if len(whole.function_space()) > 1
        }
        integrals += ufl.replace(Form(list(_with_degrees(block, compiler))), fields).integrals()
    return Form(integrals)


def for_derivatives(
    form: Form, unknown: fd.Function | None, compiler: Parameters | None, *, is_moving: bool
) -> Form:
    """``form``, fit to be differentiated.

    A linear solver for ``unknown`` assembles its matrix apart from the residual, at another degree.
    Where the mesh ``is_moving``, UFL would raise the degree of even a polynomial's derivative.
    """
    options = {**fd.parameters["form_compiler"], **(compiler or {})}
    if all(
        (not is_moving and _is_polynomial(i)) or _has_a_degree(i, options) for i in form.integrals()
    ):
        return form
    fixed = _with_own_quadrature(form, options)
    if unknown is None:
        return fixed
    matrix = _with_own_quadrature(expand_derivatives(fd.derivative(form, unknown)), options)
    load = ufl.replace(fixed, {unknown: ufl.zero(*unknown.ufl_shape)})
    return ufl.action(matrix, unknown) + load
