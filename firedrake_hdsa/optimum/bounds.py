"""Box constraints, in the format of pyadjoint's ``minimize``."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np

from ..errors import HDSAError
from ..fields.layout import Layout, as_list
from ..fields.vectors import Vector, anywhere, read, space_key

Bound: TypeAlias = float | fd.Function | None
Bounds: TypeAlias = Sequence[Bound | Sequence[Bound]]

_FORMAT = (
    "bounds must be [lower, upper], where each is None, a number or a Function in the control's "
    "space, or a list of these with one item for each control."
)


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    def snapped(self, z: Vector) -> Vector:
        """``z``, with unknowns that round-off has moved off a bound put back on it."""
        for bound in self:
            z = np.where(np.isclose(z, bound, rtol=1e-13, atol=0), bound, z)
        return z


def _side(layout: Layout, side: Bound | Sequence[Bound], unbounded: float) -> Vector:
    items: list[Bound] = as_list(list(side) if isinstance(side, np.ndarray) else side)
    if not isinstance(side, (list, tuple, np.ndarray)):
        items *= len(layout.spaces)
    if len(items) != len(layout.spaces):
        raise HDSAError(_FORMAT)
    result = np.empty(layout.size)
    for item, space, span in zip(items, layout.spaces, layout.entries):
        if isinstance(item, fd.Function):
            if space_key(item.function_space()) != space_key(space):
                raise HDSAError(_FORMAT)
            result[span] = read(item)
        else:
            try:
                result[span] = unbounded if item is None else float(item)
            except (TypeError, ValueError):
                raise HDSAError(_FORMAT) from None
    return result


def read_bounds(layout: Layout, bounds: Bounds | None) -> Box:
    if bounds is None:
        bounds = None, None
    if not isinstance(bounds, (list, tuple, np.ndarray)) or len(bounds) != 2:
        raise HDSAError(_FORMAT)
    lower, upper = _side(layout, bounds[0], -np.inf), _side(layout, bounds[1], np.inf)
    if anywhere(layout.comm, ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise HDSAError(f"A lower bound is NaN or lies above its upper bound. {_FORMAT}")
    return Box(lower, upper)
