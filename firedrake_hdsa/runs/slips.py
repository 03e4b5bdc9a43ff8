"""Warnings about a run that is valid data, but is unlikely to be what the user meant."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function

from ..errors import HDSAError, warn
from ..fields.data import StateData
from ..fields.evaluation import on_same_mesh
from ..fields.internals import is_point_cloud
from ..fields.layout import Field, Layout
from ..fields.nodes import has_point_values, interior_space
from ..fields.vectors import (
    Space,
    Vector,
    anywhere,
    dot,
    is_real,
    largest,
    norm,
    space_key,
    total,
    write,
)
from .transfer import read_field
from .view import View

# Times the cheap state: no discrepancy between models of one system is so large.
MAX_DISCREPANCY_RATIO = 4.0
MAX_LATER_DISCREPANCY_RATIO = 30.0  # for later runs, which may explore where the cheap model fails
MIN_STATE_RATIO = 0.15  # of the cheap state: an expensive state so small is as unlikely
OPPOSED_COSINE = -0.8  # the cosine between the two states
MAX_LOST_SHARE = 0.15  # of the state: a mesh that resolves it at all loses a few percent
MIN_SEEN_SHARE = 0.2  # of a field's largest value: probes that see less say nothing of its units
KELVIN_OFFSET = 273.15


def _cause(field: Field, cheap: Vector, given: Vector, dwarfs: float) -> str | None:
    comm = field.space.comm
    gap = given - cheap
    size, given_size, error = (norm(comm, vector) for vector in (cheap, given, gap))
    if size <= 1e-10 * given_size:  # the cheap state is zero, and says nothing
        return None
    count = comm.allreduce(gap.size)
    mean = total(comm, gap) / count
    is_offset = norm(comm, gap - mean) < 0.2 * error
    is_extreme = error > dwarfs * size or given_size < MIN_STATE_RATIO * size
    is_scaled = abs(dot(comm, given, cheap)) > 0.999 * size * given_size
    if is_offset and abs(abs(mean) / KELVIN_OFFSET - 1) < 0.03:
        return f"is off by about {mean:.4g} everywhere. Is one in kelvin, and the other in °C?"
    if dot(comm, given, cheap) < OPPOSED_COSINE * size * given_size and not (
        is_offset and is_extreme
    ):
        return "is opposed to the cheap state. Has it the other sign, or other axes?"
    if not is_extreme:
        return None
    if not given_size:
        return "is zero. Is it the initial state, or a field that was never written?"
    if is_offset and not is_scaled:
        return (
            f"is off by about {mean:.4g} everywhere. Has it an offset, such as a reference "
            "pressure or other units?"
        )
    return (
        f"is {given_size / size:.3g} times the cheap state. Is it in other units, with an offset, "
        "or another field?"
    )


def check_state(
    states: Layout,
    reads: Sequence[bool],
    cheap: Vector,
    given: Vector,
    name: str,
    *,
    is_first: bool,
) -> None:
    """Field by field, but for time steps at which the cheap state has hardly begun."""
    sizes = np.array([norm(states.comm, cheap[field.span]) for field in states.fields]) * reads
    dwarfs = MAX_DISCREPANCY_RATIO if is_first else MAX_LATER_DISCREPANCY_RATIO
    largest = {kind: 0.0 for kind in states.kinds}
    for kind, size in zip(states.kinds, sizes):
        largest[kind] = max(largest[kind], size)
    for index, (field, kind) in enumerate(zip(states.fields, states.kinds)):
        if sizes[index] > 0.05 * largest[kind]:
            cause = _cause(field, cheap[field.span], given[field.span], dwarfs)
            if cause:
                which = f", field {index}," if len(sizes) > 1 else ""
                warn(f"{name}{which} {cause}")
                return


def check_view(states: Layout, view: View, cheap: Vector, name: str, *, is_first: bool) -> None:
    """As `check_state`, for each field where the run has seen the most of the cheap state."""
    comm = states.comm
    dwarfs = MAX_DISCREPANCY_RATIO if is_first else MAX_LATER_DISCREPANCY_RATIO
    for index in dict.fromkeys(part.field for part in view.slices):
        slices = view.only(index).slices
        seen = [part.of(states, cheap) for part in slices]
        sizes = [largest(comm, values) for values in seen]
        most = int(np.argmax(sizes))
        fields = [states.fields[i] for i in slices[most].weights]
        if sizes[most] > MIN_SEEN_SHARE * max(largest(comm, cheap[f.span]) for f in fields):
            cause = _cause(fields[0], seen[most], slices[most].values, dwarfs)
            if cause:
                warn(f"{name}{f', field {index},' * (len(states.fields) > 1)} {cause}")
                return


def looks_swapped(
    layout: Layout, run: tuple[Vector, Vector], at_optimum: tuple[Vector, Vector]
) -> bool:
    """Whether the run's control is nearer to the cheap state, and its state near the optimum."""
    distances = np.array([[norm(layout.comm, x - y) for y in at_optimum] for x in run])
    return bool(
        distances[0, 1] < distances[0, 0]
        and distances[1, 0] < 0.3 * min(distances[1, 1], norm(layout.comm, at_optimum[0]))
    )


def lost_share(space: Space, data: StateData, kept: Vector, weight: Vector) -> float:
    """How far ``data`` is from what ``space`` has ``kept`` of it, at points between the nodes.

    Only the cells count on which ``weight`` is not zero.
    """
    is_own = isinstance(data, Function) and space_key(data.function_space()) == space_key(space)
    if is_own or isinstance(data, (list, tuple)) or is_real(space) or is_point_cloud(space.mesh()):
        return 0.0
    # Cell centres lie between the nodes of a linear field, and are far fewer than other points.
    between = interior_space(space, 0 if space.ufl_element().embedded_superdegree == 1 else 1)
    try:
        given = read_field(between, data)
    except HDSAError:  # bare points may cover the nodes, but not the cells
        return 0.0
    counts: Vector | bool = True
    if has_point_values(space) and anywhere(space.comm, weight):
        counts = on_same_mesh(write(Function(space), (weight != 0) * 1.0), between) > 0.5
    found = on_same_mesh(write(Function(space), kept), between)
    size = max(norm(space.comm, counts * given), norm(space.comm, counts * found))
    return norm(space.comm, counts * (given - found)) / (size or 1.0)
