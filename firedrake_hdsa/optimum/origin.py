"""The control at which the cheap model rests. Sizes are measured from there, and not from zero.

Other units can add a constant to a field, as kelvin does to °C. So this finds the constants that
the problem itself singles out, which move with the zero of the units.
"""

from typing import NamedTuple

import numpy as np

from ..fields.layout import Layout, component_numbers
from ..fields.vectors import Rows, Vector, anywhere, symmetric_eigenpairs
from ..hessian.scaling import Scaling
from ..model.objective import Derivatives, Model

FLAT_VARIANCE = 1e-4  # of the state's variance over the domain: a state with no more is flat
UNDETERMINED = 1e-9  # an eigenvalue of a scaled Gram matrix that is only round-off


class Origin(NamedTuple):
    control: Vector  # constant in each field and component
    state: Vector  # the cheap model's there, to first order about the optimum
    level: Vector  # that state's mean on the boundary, which is its surroundings' value
    nominal_state: (
        Vector  # the state at the constant control that the regularisation prefers, or zero
    )


def find_origin(derivatives: Derivatives, scaling: Scaling) -> Origin:
    """The constant control that makes the state flat, if there is one, as an ambient value does.

    What that leaves open is taken from the regularisation: it minimises J with the state held.
    What is open even then is the optimum's own mean. This takes one solve for each constant.
    """
    point = derivatives.point
    model = point.model
    layout = model.controls
    constants = _constants(layout, scaling)
    mass = np.array([model.control_geometry.mass(row) for row in constants]).reshape(
        constants.shape
    )
    means = layout.gram(mass, point.z) / layout.gram(mass, constants).diagonal()
    control = np.where(scaling.optimised, means @ constants, point.z)
    state = point.state + point.tangent(control - point.z)
    if not len(constants):
        return Origin(control, state, model.state_geometry.means(state, on_boundary=True), state)

    held = Derivatives(point, gain=-np.ones(model.states.size))
    changes = [held.second(constant) for constant in constants]
    responses = np.array([change.state for change in changes])
    amounts, free = _flattening(derivatives, state, responses)

    images = np.array([change.gradient for change in changes])
    hessian = layout.gram(constants, images)
    slope = layout.gram(constants, held.gradient) + layout.gram(images, control - point.z)

    def preferred(start: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The amounts that minimise J with the state held, from ``start`` along ``directions``."""
        sizes = np.array([scaling.length(direction @ constants) for direction in directions])
        units = directions / sizes[:, None]
        along, _ = _minimum(model, units @ hessian @ units.T, units @ (slope + hessian @ start))
        return start + along @ units

    nominal_state = state + preferred(-means, np.eye(len(means))) @ responses
    amounts = preferred(amounts, free)
    state = state + amounts @ responses
    level = model.state_geometry.means(state, on_boundary=True)
    return Origin(control + amounts @ constants, state, level, nominal_state)


def state_at_preferred_zero(derivatives: Derivatives, scaling: Scaling) -> Vector | None:
    """`Origin.nominal_state` by one solve, if the regularisation prefers zero, as most do."""
    point = derivatives.point
    layout = point.model.controls
    constants = _constants(layout, scaling)
    held = Derivatives(point, gain=-np.ones(point.model.states.size))
    change = held.second(point.z * scaling.optimised)
    slopes = layout.gram(constants, held.gradient - change.gradient)
    sizes = layout.gram(constants, np.abs(held.gradient))
    return point.state - change.state if np.all(np.abs(slopes) <= UNDETERMINED * sizes) else None


def _constants(layout: Layout, scaling: Scaling) -> Rows:
    """One row for each component of each quantity, which is one on its optimised unknowns."""
    components = np.concatenate([component_numbers(field) for field in layout.fields])
    count = max(field.space.value_size for field in layout.fields)
    masks = [
        group & scaling.optimised & (components == component)
        for group in scaling.groups()
        for component in range(count)
    ]
    rows = [mask for mask in masks if anywhere(layout.comm, mask)]
    return np.array(rows, dtype=float).reshape(len(rows), layout.size)


def _flattening(
    derivatives: Derivatives, state: Vector, responses: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The amounts of the ``responses`` that make ``state`` flat, and the directions left free."""
    model = derivatives.point.model
    geometry = model.state_geometry
    rows = np.array([*responses, state, derivatives.point.state])
    centred = geometry.grams(np.array([row - geometry.means(row) for row in rows]))
    variances = model.states.pooled(centred[:, -1, -1])
    weights = derivatives.reads / np.where(variances > 0, variances, np.inf)
    gram = model.members.allreduce(np.tensordot(weights, centred, 1))
    squares = model.members.allreduce(np.einsum("f,fii->i", weights, geometry.grams(responses)))
    scale = np.diag(1 / np.sqrt(np.where(squares > 0, squares, 1.0)))
    slope = scale @ gram[:-2, -2]
    amounts, free = _minimum(model, scale @ gram[:-2, :-2] @ scale, slope)
    if gram[-2, -2] + slope @ amounts < FLAT_VARIANCE * gram[-1, -1]:
        return amounts @ scale, free @ scale
    return np.zeros(len(responses)), np.eye(len(responses))


def _minimum(model: Model, matrix: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest minimiser of slope · x + ½ xᵀ matrix x, and the directions left free."""
    values, vectors = model.members.bcast(symmetric_eigenpairs(model.comm, matrix))
    is_fixed = values > UNDETERMINED
    fixed = vectors[:, is_fixed]
    return -fixed @ (slope @ fixed / values[is_fixed]), vectors[:, ~is_fixed].T
