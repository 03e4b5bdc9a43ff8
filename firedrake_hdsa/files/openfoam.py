"""OpenFOAM's cases."""

import gzip
import os
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import HDSAError
from .components import VTK_SYMMETRIC
from .extras import require
from .meshes import arrays_of, component_names, name_components
from .steps import Reader, Steps, require_precision, vtk_steps

if TYPE_CHECKING:
    import pyvista

FROM_FILES_ORDER = [0, 3, 5, 1, 4, 2]  # of a symmetric tensor: xx, xy, xz, yy, yz, zz


def _times_in(*folders: Path) -> list[float]:
    names = [path.name for folder in folders for path in folder.glob("[0-9]*")]
    return [float(name) for name in names if not name.strip("0123456789.e+-")]


def _reader(case: Path, *, in_pieces: bool) -> "pyvista.Algorithm":
    reader = require("vtkmodules.vtkIOParallel").vtkPOpenFOAMReader()
    reader.SetFileName(os.fspath(case / "case.foam"))
    reader.SetController(require("vtkmodules.vtkParallelCore").vtkDummyController())
    reader.CreateCellToPointOff()  # it averages, which is not exact even for a plane
    reader.SetCaseType(int(not in_pieces))
    reader.UpdateInformation()
    for name in map(reader.GetPatchArrayName, range(reader.GetNumberOfPatchArrays())):
        reader.SetPatchArrayStatus(name, name.endswith("internalMesh"))  # of every region
    return reader


def _mended(read: Reader, case: Path) -> "pyvista.DataObject":
    """VTK leaves a symmetric tensor in the file's order wherever the file says "uniform"."""
    data = read()
    for block in data.recursive_iterator(skip_none=True):
        for arrays, name in arrays_of(block):
            if len(component_names(arrays, name)) == 6:
                name_components(arrays, name, VTK_SYMMETRIC)
                values = np.array(arrays[name])
                for path in [*case.rglob(name), *case.rglob(f"{name}.gz")]:
                    with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
                        found = re.search(rb"internalField\s+uniform\s*\((.*?)\)", file.read(2**13))
                    if found:
                        uniform = np.array(found[1].split(), float)
                        rows = np.isclose(values, uniform, 1e-6, 0).all(axis=1)
                        arrays[name][rows] = uniform[FROM_FILES_ORDER]
    return require_precision(data, case)


def openfoam_steps(path: Path, *, needs_result: bool, whole: bool = False) -> Steps:
    """A case that ran in parallel is read from its pieces, until it is reconstructed."""
    case = path if path.is_dir() else path.parent
    times = [_times_in(*f) for f in ([case], [case / "processor0"], case.glob("processors*"))]
    last, pieces, collated = (max(found, default=-np.inf) for found in times)
    settings = (case / "system/controlDict").read_text()
    entries = dict(re.findall(r"^\s*(start\w+)\s+([\w.+-]+)\s*;", settings, re.M))
    start = min([*times[0], *times[1]], default=0.0)
    if entries.get("startFrom", "startTime") == "startTime":
        start = float(entries.get("startTime", 0))
    if needs_result and collated > max(last, pieces):
        raise HDSAError(f"The last results in {case} are collated. Run reconstructPar first.")
    if needs_result and max(last, pieces) <= start:
        raise HDSAError(
            f"{case} holds nothing after its start time, {start:g}. Look at its log. If that state "
            "is the result, give its value as time=."
        )
    steps = vtk_steps(partial(_reader, case, in_pieces=pieces > last and not whole))
    return {time: partial(_mended, read, case) for time, read in steps.items()}
