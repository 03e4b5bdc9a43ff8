"""The types of the data that users give for a field."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A Function, a pair (points, values), a path, or an object of PyVista, meshio, xarray or pandas;
# for several fields or times, a list of these. None is a field that is left out.
StateData: TypeAlias = Any

Name: TypeAlias = str | Sequence[str] | None  # several are the components of a vector
Time: TypeAlias = float | str | np.datetime64 | None


class PointValues(NamedTuple):
    """A row for each point in both, the same on all ranks. NaN is a value that is missing."""

    points: np.ndarray
    values: np.ndarray


class ReadPoints(PointValues):
    """Those from a file, with the lines that say what was read."""

    notes: Sequence[str] = ()
