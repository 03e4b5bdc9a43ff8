"""Exodus files: their pieces, their sequels, and the names of their components."""

import glob
import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .extras import require
from .meshes import arrays_of, component_names, name_components, volume_blocks
from .sniffing import EXODUS
from .steps import Reader, Steps, vtk_steps

if TYPE_CHECKING:
    import pyvista


def _exodus_reader(path: Path) -> "pyvista.Algorithm":
    wrapper = require("pyvista").ExodusIIReader(path)
    wrapper.disable_displacements()  # or a field named disp moves the mesh
    return wrapper.reader


def _joined(readers: list[Reader], variables: list[str]) -> "pyvista.DataObject":
    """VTK joins the ``variables`` disp_x and disp_y as disp_, in the file's order."""
    pieces = require("pyvista").MultiBlock([read() for read in readers])
    for block in pieces.recursive_iterator(skip_none=True):
        for arrays, name in arrays_of(block):
            count = len(component_names(arrays, name))
            own = [key for key in variables if re.fullmatch(rf"(?i){re.escape(name)}_?[xyz]+", key)]
            if count > 1 and len(own) in (count - 1, count):  # a vector in 2D is padded
                name_components(arrays, name, [*own, f"{name}z"][:count])
    return pieces


def exodus_steps(path: Path) -> Steps:
    """With the pieces of the other ranks, and the sequels of a run whose mesh changes."""
    pyvista = require("pyvista")
    netcdf = require("netCDF4")
    with netcdf.Dataset(path) as file:
        file.set_auto_mask(False)
        keys = {"name_nod_var", "name_elem_var"} & set(file.variables)
        variables = [
            row.tobytes().partition(b"\0")[0].decode().strip()
            for k in sorted(keys)
            for row in file[k][:]
        ]
        # meshio's files mix two layouts, and VTK reads zeros from them without an error.
        is_meshios = "vals_nod_var1" in file.variables and not getattr(file, "file_size", 0)
    if is_meshios:
        return {None: lambda: pyvista.from_meshio(require("meshio").exodus.read(path))}
    family = [path]
    if own := EXODUS.fullmatch(path.name):
        others = map(
            EXODUS.fullmatch, sorted(glob.glob(f"{glob.escape(own[1])}*", root_dir=path.parent))
        )
        family = [
            path.with_name(name[0])
            for name in others
            if name and name.group(1, 3) == own.group(1, 3) and own[2] in (None, name[2])
        ]
    pieces: dict[float | None, list[Reader]] = {}
    for member in family:
        for time, reader in vtk_steps(partial(_exodus_reader, member)).items():
            pieces.setdefault(time, []).append(reader)
    count = int(own[3][1:]) if own and own[3] else 1
    return {time: partial(_joined, readers[-count:], variables) for time, readers in pieces.items()}


def unsqueezed(path: Path) -> "pyvista.DataObject":
    """VTK would give each block of an Exodus file its own points, as its cells come to use them."""
    pyvista = require("pyvista")
    reader = _exodus_reader(path)
    reader.SetSqueezePoints(False)
    reader.GenerateImplicitElementIdArrayOn()
    reader.Update()
    blocks = [b for b in volume_blocks(pyvista.wrap(reader.GetOutputDataObject(0))) if b.n_cells]
    blocks.sort(key=lambda block: block["ImplicitElementId"][0])
    cells, kinds = (
        np.concatenate([getattr(b, key) for b in blocks]) for key in ("cells", "celltypes")
    )
    return pyvista.UnstructuredGrid(cells, kinds, np.array(blocks[0].points))
