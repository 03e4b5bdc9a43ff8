"""Formats whose values or cells name their nodes by tags, which their libraries lose."""

import io
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from ..errors import HDSAError
from .extras import require

if TYPE_CHECKING:
    import pyvista

# A block of results in a CalculiX file: its time, its kind, its field, and its rows.
FRD_BLOCK = re.compile(
    rb"^  100C.{6}(.{12}).{32}(..).*\n -4  (\S+).*\n(?: -5.*\n)*((?: -[12].*\n)*)", re.M
)
FRD_MODES = 2, 4  # the kinds of a frequency and of a buckling load
# A view in a Gmsh file: its kind, and the rest.
GMSH_VIEW = re.compile(rb"^\$(Node|Element)Data\r?\n(.*?)^\$End\1Data\s*", re.M | re.S)


def frd_modes(path: Path) -> set[float]:
    blocks = FRD_BLOCK.findall(path.read_bytes())
    return {float(time) for time, kind, *_ in blocks if int(kind) in FRD_MODES}


def with_frd_gaps(mesh: "pyvista.DataSet", path: Path, time: float) -> "pyvista.DataSet":
    """A result for a set of nodes is read with zero at the others. Make those NaN."""
    text = path.read_bytes()
    width = 5 if re.search(rb"^    2C.{67}0", text, re.M) else 10
    for block in FRD_BLOCK.finditer(text):
        name = block[3].decode()
        if float(block[1]) == time and name in mesh.point_data:
            tags = np.array(re.findall(rb"^ -1(.{%d})" % width, block[4], re.M), int)
            is_missing = ~np.isin(mesh["original_node_ids"], tags)
            if not tags.size:  # in a binary file, only the zeros show which they may be
                is_set = int(block[0][24:36]) < mesh.n_points
                is_missing = is_set & ~mesh[name].reshape(mesh.n_points, -1).any(axis=1)
            for key in (key for key in mesh.point_data if key.partition("_")[0] == name):
                mesh[key][is_missing] = np.nan
    return mesh


def by_meshio(text: bytes, kind: str) -> "pyvista.DataSet":
    with TemporaryDirectory() as temporary:
        (draft := Path(temporary, "mesh")).write_bytes(text)
        return require("pyvista").from_meshio(require("meshio").read(draft, kind))


def read_abaqus(path: Path) -> "pyvista.DataSet":
    """meshio keeps only the last block of nodes, so all go into the first."""
    form = re.compile(r"^\*NODE[ \t]*(?:,.*)?\n((?:(?!\*[^*]).*\n?)*)", re.M | re.I)
    text = path.read_text(errors="replace")
    blocks = form.findall(text)
    if len(blocks) < 2:
        return require("pyvista").from_meshio(require("meshio").read(path, "abaqus"))
    rows = re.findall(r"^\s*(\d+)(,.*)", "".join(blocks), re.M)
    if len(dict(rows)) < len(rows) or re.search(r"^\*(INCLUDE|INSTANCE)", text, re.M | re.I):
        raise HDSAError(
            f"{path} has several blocks of nodes, in parts or files of their own. Write the deck "
            "without parts and assemblies, or pass the points themselves."
        )
    nodes = "".join(f"{tag}{rest}\n" for tag, rest in rows)
    return by_meshio(f"*NODE\n{nodes}{form.sub('', text)}".encode(), "abaqus")


def _gmsh_tags(text: bytes, kind: bytes, count: int) -> np.ndarray:
    """Of the ``count`` nodes or elements, in the file's order."""
    version, is_binary = text.partition(b"$MeshFormat")[2][:40].split()[:2]
    stream = io.BytesIO(re.split(rb"\$%ss\r?\n" % kind, text, maxsplit=1)[1])
    has_own_tags = version == b"4.1" and kind == b"Node"  # apart from their coordinates
    if int(is_binary) and not has_own_tags:
        return np.arange(count) + 1
    tags: list[int] = []
    stream.read(32) if int(is_binary) else stream.readline()
    while len(tags) < count:
        if int(is_binary):
            size = int.from_bytes(stream.read(20)[12:], sys.byteorder)
            tags += np.frombuffer(stream.read(32 * size), "u8", size).tolist()
            continue
        size = int(stream.readline().split()[-1]) if version.startswith(b"4") else count
        lines = [stream.readline() for _ in range(size * (1 + has_own_tags))]
        tags += [int(line.split()[0]) for line in lines[:size]]
    return np.array(tags)


def read_gmsh(path: Path) -> "pyvista.DataSet":
    """meshio reads only the mesh, since it drops a view's tags and all but its last time."""
    text = path.read_bytes()
    mesh = by_meshio(GMSH_VIEW.sub(b"", text), "gmsh")
    is_binary = bool(re.search(rb"\$MeshFormat\s+\S+ 1", text))
    places: dict[bytes, dict[int, int]] = {}
    for kind, view in GMSH_VIEW.findall(text):
        stream = io.BytesIO(view)
        names, times, sizes = (
            [stream.readline() for _ in range(int(stream.readline()))] for _ in range(3)
        )
        record = np.dtype([("tag", "i4"), ("values", "f8", (int(sizes[1]),))])
        rows = (
            np.frombuffer(stream.read(), record, int(sizes[2]))
            if is_binary
            else np.loadtxt(stream, record, ndmin=1)
        )
        name = f"{names[0].decode().strip().strip(chr(34))} @ t={float(times[0] if times else 0)!r}"
        arrays = mesh.point_data if kind == b"Node" else mesh.cell_data
        if kind not in places:
            tags = _gmsh_tags(text, kind, arrays.valid_array_len)
            places[kind] = {tag: row for row, tag in enumerate(tags)}
        own = [places[kind][tag] for tag in rows["tag"]]
        values = np.array(
            arrays.get(name, np.full((arrays.valid_array_len, int(sizes[1])), np.nan))
        )
        values = values.reshape(len(values), -1)
        if (values[own] != rows["values"])[~np.isnan(values[own])].any():
            raise HDSAError(f"{path} has two copies of {name!r} that differ. Keep one.")
        values[own] = rows["values"]
        arrays[name] = values
    return mesh
