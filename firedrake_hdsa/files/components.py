"""The components of a vector or a tensor go where their names say."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import HDSAError

VTK_SYMMETRIC = "xx", "yy", "zz", "xy", "yz", "xz"  # the order that VTK's formats define
_INDICES = dict(zip("xyz123", (0, 1, 2, 0, 1, 2)))


def places_of(names: Sequence[str], shape: tuple[int, ...]) -> list[tuple[int, ...]] | None:
    """The index at the end of each name, as in SIXY or S12, if they fill a value of ``shape``."""
    ends = [re.search(rf"(?i)[xyz123]{{{len(shape)}}}$", name) for name in names]
    places = [tuple(map(_INDICES.__getitem__, end[0].lower())) for end in ends if end]
    known = {*places, *(place[::-1] for place in places)}
    is_whole = len(set(places)) == len(names) and known >= set(np.ndindex(shape))
    return places if shape and is_whole else None


def fits(components: int, shape: tuple[int, ...]) -> bool:
    """Whether so many components can be a value of ``shape``. Many formats pad vectors to three."""
    padded = components == 3 ** len(shape) and max(shape, default=0) < 3
    return components == np.prod(shape, dtype=int) or padded


def arranged(
    values: np.ndarray, names: Sequence[str], shape: tuple[int, ...], subject: str
) -> np.ndarray:
    """One row for each point, with a tensor row by row. One that has only a half is symmetric."""
    places = places_of(names, shape)
    if places:
        padded = np.zeros((len(values), *(3 for _ in shape)))
        for order in (-1, 1):
            for place, column in zip(places, values.T):
                padded.T[place[::order][::-1]] = column
        return padded.reshape(len(values), -1)
    # Four may be xx, xy, yx, yy or xx, yy, zz, xy. Equal middle ones show the first.
    count = values.shape[1]
    if len(shape) == 2 and (
        count == 6 or (count == 4 and np.nanmax(np.ptp(values[:, 1:3], axis=1)))
    ):
        raise HDSAError(
            f"{subject} has {count} components with no names that say their places, and codes "
            "order those in different ways. List them row by row, as in "
            "name=['S:0', 'S:3', 'S:3', 'S:1']."
        )
    return values


def matrix_places(shape: tuple[int, ...]) -> list[str]:
    """Names for the components of an array's values. A matrix has its rows first."""
    if len(shape) == 2 and max(shape) <= 3:
        return ["xyz"[row] + "xyz"[column] for row, column in np.ndindex(shape)]
    return [""] * int(np.prod(shape))
