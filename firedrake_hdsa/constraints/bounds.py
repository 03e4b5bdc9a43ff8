"""Box constraints, as pyadjoint's ``minimize`` or its ``MinimizationProblem`` spells them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np

from ..errors import HDSAError, warn
from ..fields.layout import Layout
from ..fields.vectors import Vector, anywhere, read, space_key

Bound: TypeAlias = float | fd.Function | None
Bounds: TypeAlias = Sequence[Bound | Sequence[Bound]]

BOUND_TOLERANCE = 1e-6  # of a field's size: how far past a bound an optimiser may leave it
_BOUNDS_FORMAT = (
    "bounds must be [lower, upper], or a list with one (lower, upper) pair for each control. A "
    "bound is None, a number or a Function in the control's space. In [lower, upper], each may "
    "also be a list with one bound for each control."
)


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    def snapped(self, z: Vector) -> Vector:
        """``z``, with unknowns that round-off has moved off a bound put back on it."""
        for bound in self:
            z = np.where(np.isclose(z, bound, rtol=1e-13, atol=0), bound, z)
        return z

    def inside(self, z: Vector, margin: Vector) -> Vector:
        """``z``, moved at least ``margin`` away from each bound, or else midway between them."""
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        return np.clip(z, self.lower + margin, self.upper - margin)

    def is_empty(self, layout: Layout) -> bool:
        lower, upper = self
        return anywhere(layout.comm, ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))

    def count_outside(self, layout: Layout, z: Vector, sizes: Vector) -> int:
        is_outside = np.abs(z - np.clip(z, *self)) > BOUND_TOLERANCE * sizes
        return layout.comm.allreduce(int(is_outside.sum()))


def _items(value: Bound | Sequence[Bound] | Bounds) -> list | None:
    return list(value) if isinstance(value, (list, tuple, np.ndarray)) else None


def _side(layout: Layout, items: Sequence[Bound], unbounded: float) -> Vector:
    result = np.empty(layout.size)
    for item, space, span in zip(items, layout.spaces, layout.entries):
        if isinstance(item, fd.Function):
            if space_key(item.function_space()) != space_key(space):
                raise HDSAError(_BOUNDS_FORMAT)
            result[span] = read(item)
        else:
            try:
                result[span] = unbounded if item is None else float(item)
            except (TypeError, ValueError):
                raise HDSAError(_BOUNDS_FORMAT) from None
    return result


def _box(layout: Layout, lower: Sequence[Bound], upper: Sequence[Bound]) -> Box:
    return Box(_side(layout, lower, -np.inf), _side(layout, upper, np.inf))


def _readings(layout: Layout, bounds: Bounds, *, pairs_only: bool) -> list[Box]:
    """``bounds`` as [lower, upper], and as a pair for each control, where their shape allows."""
    count = len(layout.spaces)
    items = _items(bounds) or []
    readings = []
    sides = [[item] * count if _items(item) is None else list(item) for item in items]
    if len(sides) == 2 and all(len(side) == count for side in sides) and not pairs_only:
        readings.append(sides)
    if len(items) == count and all(len(_items(item) or []) == 2 for item in items):
        readings.append([list(side) for side in zip(*items)])
    boxes = []
    for lower, upper in readings:
        try:
            boxes.append(_box(layout, lower, upper))
        except HDSAError:  # a Function that belongs to the other control
            continue
    if not boxes:
        raise HDSAError(_BOUNDS_FORMAT)
    return boxes


def read_bounds(
    layout: Layout, optimum: Vector, given: Bounds | None, of_problem: Bounds | None
) -> Box:
    """Both sets of bounds together.

    With two controls, the two spellings have one shape. The one that holds the optimum is meant.
    """
    boxes = _readings(layout, (None, None) if given is None else given, pairs_only=False)
    if of_problem is not None:
        lower, upper = _readings(layout, of_problem, pairs_only=True)[0]
        boxes = [Box(np.maximum(b.lower, lower), np.minimum(b.upper, upper)) for b in boxes]
    boxes = [box for box in boxes if not box.is_empty(layout)]
    if not boxes:
        raise HDSAError(f"A lower bound is NaN or lies above its upper bound. {_BOUNDS_FORMAT}")
    outside = [box.count_outside(layout, optimum, layout.sizes(optimum)) for box in boxes]
    if outside[1:] == outside[:1] and anywhere(
        layout.comm, np.array(boxes[0]) != np.array(boxes[1])
    ):
        warn(
            "bounds can be read as [lower, upper] or as a pair for each control, and the optimum "
            "does not tell which. They are read as [lower, upper]. To be explicit, pass "
            "MinimizationProblem(Jhat, bounds=pairs) in place of Jhat."
        )
    return boxes[int(np.argmin(outside))]
