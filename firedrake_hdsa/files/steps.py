"""A file of meshes, as its times and a reader for each."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..errors import HDSAError
from .extras import require
from .meshes import volume_blocks

if TYPE_CHECKING:
    import pyvista

Reader: TypeAlias = Callable[[], "pyvista.DataObject"]
Steps: TypeAlias = dict[float | None, Reader]  # by time, or by None if the file has no times

MAX_ROUNDING = 1e-2  # of a typical cell's side


def read_checked(reader: Reader, path: Path) -> "pyvista.DataObject":
    """VTK only logs its errors."""
    with require("pyvista").VtkErrorCatcher(send_to_logging=False) as caught:
        data = reader()
    for event in caught.error_events:
        raise HDSAError(f"{path} cannot be read ({event.alert}). Is it whole?")
    return data


def vtk_steps(make: Callable[[], "pyvista.Algorithm"]) -> Steps:
    """Each step gets a new reader: that of XDMF would leave an earlier step's values in place."""

    def read(time: float | None) -> "pyvista.DataObject":
        reader = make()
        reader.Update() if time is None else reader.UpdateTimeStep(time)
        return require("pyvista").wrap(reader.GetOutputDataObject(0)).copy()

    reader = make()
    reader.UpdateInformation()
    key = require("vtkmodules.vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline
    times = reader.GetOutputInformation(0).Get(key.TIME_STEPS()) or [None]
    return {time: partial(read, time) for time in times}


def require_precision(data: "pyvista.DataObject", path: Path) -> "pyvista.DataObject":
    """``data``, which is from a reader that rounds to single precision."""
    blocks = list(volume_blocks(data))
    points = np.vstack([block.points for block in blocks] or [np.zeros(3)])
    side = np.ptp(points, axis=0).max() / len(points) ** (1 / 3)
    if np.spacing(np.abs(points).max()) > MAX_ROUNDING * side > 0:
        raise HDSAError(
            f"VTK reads {path} in single precision, which moves points this far from the origin by "
            "a good part of a cell. Move the mesh to the origin, or export it as a table."
        )
    return data
