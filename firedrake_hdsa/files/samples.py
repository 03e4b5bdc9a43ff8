"""One field as another code gives it: at points, on a grid, or on that code's own cells.

``values`` always has one row for each point or cell, with NaN where it is missing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from ..errors import HDSAError
from .components import fits
from .extras import require

if TYPE_CHECKING:
    import pyvista

# What files put in place of a missing value. Any value past the last is one too.
FILL_VALUES = -999.0, -999.9, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0, -1e10, 1e20, 1e30
SAME_VALUE = 1e-5  # of the largest: two values that differ less are one, written with six digits


@dataclass(frozen=True)
class Points:
    points: np.ndarray
    values: np.ndarray
    geographic: bool = False  # the first two coordinates are degrees east and north

    @property
    def bounds(self) -> np.ndarray:
        return np.array([(column.min(), column.max()) for column in self.points.T]).T


@dataclass(frozen=True)
class Grid:
    """The product of rising ``axes``, with the last one running fastest."""

    axes: tuple[np.ndarray, ...]
    values: np.ndarray
    geographic: bool = False
    centred: bool = False  # each point may be the centre of a cell

    @cached_property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))

    @property
    def bounds(self) -> np.ndarray:
        return np.array([axis[[0, -1]] for axis in self.axes]).T

    @classmethod
    def of(cls, axes: list[np.ndarray], values: np.ndarray, **options: bool) -> "Grid":
        """From axes in any order, and ``values`` with one dimension for each, and one more."""
        for dimension, axis in enumerate(axes):
            if (np.diff(axis) <= 0).any():
                axes[dimension], order = np.unique(axis, return_index=True)
                values = values.take(order, axis=dimension)
        return cls(tuple(axes), values.reshape(-1, values.shape[-1]), **options)


@dataclass(frozen=True)
class Cells:
    mesh: "pyvista.DataSet"
    values: np.ndarray
    in_cells: bool  # else at the mesh's points
    geographic = False

    @cached_property
    def points(self) -> np.ndarray:
        """Where the values are."""
        return np.asarray((self.mesh.cell_centers() if self.in_cells else self.mesh).points, float)

    @property
    def bounds(self) -> np.ndarray:
        return np.reshape(self.mesh.bounds, (3, 2)).T


Samples: TypeAlias = Points | Grid | Cells


def incidence(mesh: "pyvista.DataSet") -> sparse.csr_array:
    """One row for each cell, with a one at each of its points."""
    grid = mesh.cast_to_unstructured_grid()
    starts = require("pyvista").convert_array(grid.GetCells().GetOffsetsArray())
    entries = np.ones(len(grid.cell_connectivity)), grid.cell_connectivity, starts
    return sparse.csr_array(entries, shape=(grid.n_cells, grid.n_points))


def numbers(array: ArrayLike) -> np.ndarray:
    """A new array of floats, with NaN for what is masked or infinite."""
    try:
        result: np.ndarray = np.ma.array(array, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise HDSAError("points and values must be arrays of numbers.") from None
    result[np.isinf(result)] = np.nan
    return np.asarray(result)


def without_fill(array: ArrayLike) -> np.ndarray:
    """`numbers`, with NaN for a fill value too. It is one only far outside the other values."""
    values = numbers(array)
    suspects = np.flatnonzero((values <= FILL_VALUES[0]) | (values >= 0.99e20))
    sizes = values.flat[suspects]
    is_known = np.abs(sizes) > 0.99 * FILL_VALUES[-1]
    for fill in (*FILL_VALUES, -1e20):
        is_known |= np.abs(sizes / fill - 1) < 1e-7
    suspects = suspects[is_known]
    sizes = sizes[is_known]
    if not suspects.size:
        return values
    values.flat[suspects] = np.nan
    if np.isnan(values).all():  # a constant of ordinary size is data
        is_data = np.abs(sizes) < 0.99 * FILL_VALUES[-1]
    else:
        low = np.nanmin(values)
        high = np.nanmax(values)
        is_data = np.where(sizes < 0, sizes > low - (high - low) / 4, sizes < 1e3 * abs(high))
    values.flat[suspects[is_data]] = sizes[is_data]
    return values


def from_arrays(points: ArrayLike, values: ArrayLike) -> Points:
    points = numbers(points)
    values = without_fill(values)
    if points.ndim not in (1, 2) or not points.size:
        raise HDSAError(
            f"points must have one row for each point, but has the shape {points.shape}."
        )
    if values.shape[:1] != points.shape[:1]:
        shape = len(points), *values.shape[1:]
        raise HDSAError(f"values must have the shape {shape}, but has {values.shape}.")
    if bad := int(np.isnan(points).sum()):
        raise HDSAError(f"The points have {bad} NaN or infinite coordinate(s). Drop those points.")
    return Points(points.reshape(len(points), -1), values.reshape(len(points), -1))


def require_one_copy(points: np.ndarray, values: np.ndarray, label: str, *, in_cells: bool) -> None:
    """Refuse different values in one cell, or in whole copies of the points.

    The sides of a discontinuous field differ at shared points too, but there the number of sides
    varies, and the points do not recur in their first order.
    """
    keys = (points - points[0]) @ np.sqrt([2, 3, 5][: points.shape[1]])
    _, first, where, counts = np.unique(keys, True, True, True)
    first = first[where]
    again = np.flatnonzero((first != np.arange(len(keys))) & (points == points[first]).all(axis=1))
    gaps = np.nan_to_num(np.abs(values[again] - values[first[again]])).max(axis=1, initial=0.0)
    differing = again[gaps > SAME_VALUE * np.abs(np.nan_to_num(values)).max()]
    in_order = np.count_nonzero(np.diff(first[again]) == 1) > max(0.9 * len(again), len(keys) / 6)
    if differing.size and (in_cells or in_order or counts.min() == counts.max()):
        row = differing[0]
        raise HDSAError(
            f"{label} has different values at the same places, as {values[first[row]]} and "
            f"{values[row]} in entries {first[row]} and {row}, at {points[row]}. So it holds "
            f"{counts.max()} copies, zones or times, and does not say which is meant. Pass one."
        )


def spanned_axes(samples: Samples, dimension: int, *, may_be_a_patch: bool = False) -> list[int]:
    """The data's axes that a problem of that dimension lies in.

    Along each of the others the data must be flat, or one cell thick. A patch of the boundary is
    flat along one of the problem's own axes too, so there the last axes go first, then thin ones.
    """
    low, high = samples.bounds
    axes = list(range(len(low)))
    flat = [axis for axis in axes if high[axis] - low[axis] <= 1e-9 * (high - low).max()]
    order = sorted(reversed(axes), key=lambda axis: axis not in flat)
    if may_be_a_patch:
        order = sorted(reversed(axes), key=lambda axis: (axis < dimension, axis in flat))
    for axis in order:
        if len(axes) > dimension and (axis in flat or _is_thin(samples, axis)):
            axes.remove(axis)
    if len(axes) != dimension:
        raise HDSAError(
            f"points must have the shape (n, {dimension}), but the data extends in {len(axes)} "
            "dimension(s). Further coordinates may only be constant, or span one cell. Pass a "
            "slice of the data, or name the columns that are its coordinates as coordinates=."
        )
    return axes


def _is_thin(samples: Samples, axis: int) -> bool:
    if isinstance(samples, Grid):
        return len(samples.axes[axis]) <= 2
    low, high = samples.bounds[:, axis]
    if isinstance(samples, Cells):  # every cell reaches to both sides, as in a slab or a wedge
        offsets = np.asarray(samples.mesh.points[:, axis]) - (low + high) / 2
        cells = incidence(samples.mesh)
        return all((cells @ (sign * offsets > 1e-5 * (high - low))).all() for sign in (1, -1))
    column = samples.points[:, axis]
    return bool((np.minimum(column - low, high - column) <= 1e-5 * (high - low)).all())


def spanned_components(values: np.ndarray, shape: tuple[int, ...], axes: list[int]) -> np.ndarray:
    """``values`` without the components that only pad a vector or a tensor."""
    if not fits(values.shape[1], shape):
        raise HDSAError(
            f"values must have the shape {(len(values), *shape)}, but has {values.shape[1]} "
            "component(s). Pass the matching field, and of an xarray only one level."
        )
    if values.shape[1] == np.prod(shape, dtype=int):
        return values
    padded = values.reshape(-1, *(3 for _ in shape))
    leading = padded[(slice(None), *map(slice, shape))]
    if np.nansum(np.abs(leading)) < (1 - 1e-9) * np.nansum(np.abs(padded)):
        for dimension, count in enumerate(shape, 1):
            padded = padded.take(axes if len(axes) == count else range(count), axis=dimension)
        leading = padded
    return leading.reshape(len(values), -1)
