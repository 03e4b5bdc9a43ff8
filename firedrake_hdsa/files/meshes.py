"""Meshes with fields on them, as PyVista holds them."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..errors import HDSAError
from .components import VTK_SYMMETRIC
from .extras import require
from .samples import Cells, Grid, Points, Samples, incidence, require_one_copy, without_fill
from .source import StoredField

if TYPE_CHECKING:
    import pyvista

# Arrays that readers and writers add, and that are no field.
_BOOKKEEPING = (
    "vtk",
    "ObjectId",
    "GlobalNodeId",
    "GlobalElementId",
    "Pedigree",
    "gmsh:",
    "cell_tags",
    "point_tags",
    "original_node_ids",
)
EXODUS_SYMMETRIC = "xx", "yy", "zz", "xy", "xz", "yz"  # in a mesh that the user has read


def volume_blocks(data: "pyvista.DataObject") -> Iterator["pyvista.DataSet"]:
    """Those that fill the domain: no boundary patches, side sets or node sets."""
    pyvista = require("pyvista")
    if isinstance(data, pyvista.DataSet):
        yield from [data] if data.n_points else []
    elif data is not None:
        names = data.keys() if isinstance(data, pyvista.MultiBlock) else []
        kinds = [name for name in ("internalMesh", "Element Blocks") if name in names]
        for block in [data[kind] for kind in kinds] or data:
            found = volume_blocks(block)
            yield from (_with_known_order(part, kinds[0]) for part in found) if kinds else found


def arrays_of(block: "pyvista.DataSet") -> Iterator[tuple["pyvista.DataSetAttributes", str]]:
    return (
        (arrays, name) for arrays in (block.point_data, block.cell_data) for name in arrays.keys()
    )


def component_names(arrays: "pyvista.DataSetAttributes", name: str) -> list[str]:
    array = arrays.VTKObject.GetAbstractArray(name)
    return [array.GetComponentName(i) or "" for i in range(array.GetNumberOfComponents())]


def name_components(arrays: "pyvista.DataSetAttributes", name: str, names: Sequence[str]) -> None:
    arrays[name] = np.array(arrays[name])  # the user's own array stays as it is
    for index, own in enumerate(names):
        arrays.VTKObject.GetAbstractArray(name).SetComponentName(index, own)


def _with_known_order(block: "pyvista.DataSet", kind: str) -> "pyvista.DataSet":
    """Two of VTK's readers give a symmetric tensor's components in another order than its own."""
    block = block.copy(deep=False)
    for arrays, name in arrays_of(block):
        if component_names(arrays, name) == [""] * 6:
            if kind == "Element Blocks":
                name_components(arrays, name, EXODUS_SYMMETRIC)
            elif arrays[name].any() and not np.ptp(arrays[name], axis=0).any():
                del arrays[name]  # OpenFOAM's order is kept if the file says "uniform", else not
    return block


def _differs(block: "pyvista.DataSet", other: "pyvista.DataSet") -> bool:
    fields = (name for name in block.array_names if not name.startswith(_BOOKKEEPING))
    return any(not np.array_equal(block[name], other[name]) for name in fields)


def whole_mesh(
    data: "pyvista.DataObject", label: str, *, all_points: bool = False
) -> "pyvista.DataSet":
    """One mesh, with the cells of the highest dimension alone. Points are never merged.

    With ``all_points``, a block keeps its other cells too, and so the order of its points.
    """
    pyvista = require("pyvista")
    blocks = list(volume_blocks(data))
    if not blocks:
        raise HDSAError(f"{label} holds no points. Has the run finished writing it?")
    highest = max(block.GetMaxSpatialDimension() for block in blocks)
    blocks = [block for block in blocks if block.GetMaxSpatialDimension() == highest]
    # XDMF may hold one mesh several times: alone, and once for each field.
    mesh = blocks[0].copy(deep=False)
    repeated = [_is_same(b, blocks[0]) for b in blocks[1:]]
    for block in itertools.compress(blocks[1:], repeated):
        for own, other in ((mesh.point_data, block.point_data), (mesh.cell_data, block.cell_data)):
            own.update({name: array for name, array in other.items() if name not in own})
    # A copy with other values stays, so that its field is refused.
    others = [b for b, flag in zip(blocks[1:], repeated) if not flag or _differs(b, mesh)]
    blocks = [mesh, *others]
    if len(blocks) > 1:
        mesh = pyvista.MultiBlock([_padded(b, blocks) for b in blocks]).combine(merge_points=False)
    if not all_points and mesh.GetMinSpatialDimension() < highest:
        mesh = mesh.cast_to_unstructured_grid()
        kinds = [k for k in np.unique(mesh.celltypes) if pyvista.CellType(k).dimension == highest]
        mesh = mesh.extract_cells(np.isin(mesh.celltypes, kinds))
    return mesh


def _is_same(first: "pyvista.DataSet", second: "pyvista.DataSet") -> bool:
    if (first.n_cells, first.bounds) != (second.n_cells, second.bounds):
        return False
    return np.array_equal(first.cell_centers().points, second.cell_centers().points)


def _padded(block: "pyvista.DataSet", others: list["pyvista.DataSet"]) -> "pyvista.DataSet":
    """A copy, with NaN for the fields that only other blocks have."""
    block = block.copy(deep=False)
    for kind, count in (("point_data", block.n_points), ("cell_data", block.n_cells)):
        own = getattr(block, kind)
        for name, array in (item for other in others for item in getattr(other, kind).items()):
            if name not in own and array.dtype.kind == "f":
                own[name] = np.full((count, *array.shape[1:]), np.nan, array.dtype)
    return block


def _samples(mesh: "pyvista.DataSet", name: str, in_cells: bool, label: str) -> Samples:
    pyvista = require("pyvista")
    arrays = mesh.cell_data if in_cells else mesh.point_data
    values = without_fill(arrays[name]).reshape(len(arrays[name]), -1)
    if "vtkGhostType" in arrays:  # the bits of a hidden cell, and of a hidden point
        values[np.asarray(arrays["vtkGhostType"]) & (32 if in_cells else 2) > 0] = np.nan
    if "vtkValidPointMask" in arrays:
        values[np.asarray(arrays["vtkValidPointMask"]) == 0] = np.nan
    if isinstance(mesh, pyvista.ImageData) and np.allclose(mesh.direction_matrix, np.eye(3)):
        mesh = mesh.cast_to_rectilinear_grid()
    if isinstance(mesh, pyvista.RectilinearGrid):
        axes = [np.asarray(axis, float) for axis in (mesh.x, mesh.y, mesh.z)]
        axes = [(a[1:] + a[:-1]) / 2 if in_cells and len(a) > 1 else a for a in axes]
        block = values.reshape(*map(len, axes[::-1]), -1).transpose(2, 1, 0, 3)
        return Grid.of(axes, block, centred=in_cells)
    if not mesh.n_cells or mesh.GetMaxSpatialDimension() == 0:
        return Points(Cells(mesh, values, in_cells).points, values)
    cells = incidence(mesh)
    means = values if in_cells else cells @ values / cells.sum(axis=1)[:, None]
    is_own = np.asarray(mesh.cell_data.get("vtkGhostType", 0)) == np.zeros(mesh.n_cells)
    centres = np.asarray(mesh.cell_centers().points, float)
    require_one_copy(centres[is_own], means[is_own], f"{name!r} in {label}", in_cells=True)
    return Cells(mesh, values, in_cells)


def mesh_fields(
    data: "pyvista.DataObject", label: str, *, prefer_cells: bool, is_vtks: bool = True
) -> dict[str, StoredField]:
    """A field may be given both at points and in cells. ``is_vtks`` if VTK has ordered tensors."""
    mesh = whole_mesh(data, label)
    names: dict[str, list[str]] = {}
    for block in volume_blocks(data):
        names |= {name: component_names(arrays, name) for arrays, name in arrays_of(block)}
    if isinstance(data, require("pyvista").MultiBlock):
        label += f", whose parts are {', '.join(map(repr, data.keys()))},"
    kinds = [(True, mesh.cell_data), (False, mesh.point_data)]
    return {
        name: StoredField(
            VTK_SYMMETRIC if names[name] == [""] * 6 and is_vtks else names[name],
            partial(_samples, mesh, name, in_cells, label),
        )
        for in_cells, arrays in (kinds[::-1] if prefer_cells else kinds)
        for name, array in arrays.items()
        if array.dtype.kind in "fiu" and not name.startswith(_BOOKKEEPING)
    }
