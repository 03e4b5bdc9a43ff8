"""Which library reads a file of meshes, and how."""

import os
import re
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from ..errors import HDSAError
from .exodus import exodus_steps, unsqueezed
from .extras import require
from .meshes import arrays_of, component_names, name_components
from .openfoam import openfoam_steps
from .sniffing import EXODUS
from .steps import Steps, read_checked, require_precision, vtk_steps
from .tagged import read_abaqus, read_gmsh, with_frd_gaps
from .text import with_exponents

if TYPE_CHECKING:
    import meshio
    import pyvista

NOT_VTKS = "med", "gmsh", "tec"  # formats that do not define the order of a tensor's components


def _xdmf_reader(path: Path) -> "pyvista.Algorithm":
    reader = require("vtkmodules.vtkIOXdmf2").vtkXdmfReader()  # PyVista's own needs times
    reader.SetFileName(os.fspath(path))
    return reader


def from_meshio(mesh: "meshio.Mesh") -> "pyvista.DataSet":
    """With the names that MED gives to components, for each number of them that has but one set."""
    found = require("pyvista").from_meshio(mesh)
    named = {tuple(names) for names in mesh.field_data.get("med:nom", [])}
    for arrays, name in arrays_of(found):
        fitting = [names for names in named if len(names) == len(component_names(arrays, name))]
        if len({tuple(own[-2:] for own in names) for names in fitting}) == 1:
            name_components(arrays, name, min(fitting))
    return found


def _tecplot_steps(path: Path) -> Steps:
    """VTK takes no exponent with a D, and puts the zones of all times into one mesh."""
    head, *zones = re.split(r"(?im)^(?=[ \t]*ZONE\b)", path.read_text(errors="replace"))
    texts: dict[float | None, str] = {}
    for zone in map(with_exponents, zones):
        found = re.search(r"(?i),?\s*SOLUTIONTIME\s*=\s*([\d.e+-]+)", zone)
        time = float(found[1]) if found else None
        zone = re.sub(r"(?i),?[ \t]*(SOLUTIONTIME|STRANDID)\s*=\s*[\d.e+-]+", "", zone)
        if odd := re.search(r"(?m)^[\d\s.,eE+-]*?(\S*[\d.][*+-]\d\S*)", zone):
            raise HDSAError(f"VTK would misread {odd[1]!r} in {path}. Write each number in full.")
        texts[time] = texts.get(time, str(head)) + zone

    def read(text: str) -> "pyvista.DataObject":
        with TemporaryDirectory() as folder:
            (draft := Path(folder, "zones.dat")).write_text(text)
            return require_precision(require("pyvista").read(draft), path)

    return {time: partial(read, text) for time, text in texts.items()}


def steps_of(path: Path, kind: str, *, needs_result: bool = True) -> Steps:
    """Without ``needs_result``, the caller has named its times, or wants the mesh alone."""
    if kind == "foam":
        return openfoam_steps(path, needs_result=needs_result)
    if kind in ("e", "tec"):
        return (exodus_steps if kind == "e" else _tecplot_steps)(path)
    if kind in ("gmsh", "inp"):
        return {None: partial(read_gmsh if kind == "gmsh" else read_abaqus, path)}
    if kind == "xdmf":
        return vtk_steps(partial(_xdmf_reader, path))
    suffix = ".inp" if kind == "avs" else f".{kind}"
    try:
        reader = (
            require("pyvista_frd").FRDReader(path)
            if kind == "frd"
            else require("pyvista").get_reader(path, None if suffix == path.suffix else suffix)
        )
    except ValueError:  # no reader of VTK's has that suffix
        meshio = require("meshio")
        own = (
            None if suffix == path.suffix else meshio.extension_to_filetypes.get(suffix, [kind])[0]
        )
        return {None: lambda: from_meshio(meshio.read(path, own))}

    def read(index: int) -> "pyvista.DataObject":
        reader.set_active_time_point(index)
        data = reader.read()
        return with_frd_gaps(data, path, reader.time_values[index]) if kind == "frd" else data

    if getattr(reader, "time_values", None):
        return {time: partial(read, index) for index, time in enumerate(reader.time_values)}
    if hasattr(getattr(reader, "reader", None), "GetOutputInformation"):
        return vtk_steps(lambda: reader.reader)
    return {None: reader.read}


def in_own_order(path: Path, kind: str) -> "pyvista.DataObject":
    """The mesh in a file, with its points and cells as the other code numbers them."""
    case = path if path.is_dir() else path.parent
    name = EXODUS.fullmatch(path.name)
    if (kind == "foam" and len(list(case.glob("constant/**/polyMesh"))) != 1) or (name and name[3]):
        raise HDSAError(
            f"{path} has its mesh in several pieces or regions, so it has no one order. Give the "
            "whole mesh as at=: the solver's input, a reconstructed case, or one region's block."
        )
    if kind == "e":
        return read_checked(partial(unsqueezed, path), path)
    if kind == "foam":
        steps = openfoam_steps(path, needs_result=False, whole=True)
    else:
        steps = steps_of(path, kind)
    return read_checked([*steps.values()][-1], path)
