"""The format of a file, by its content. Its suffix decides only where that shows nothing."""

import re
from pathlib import Path

import h5py

from .extras import require

# The stem, the number of a sequel after the mesh has changed, and the number of ranks.
EXODUS = re.compile(r"(.*\.(?:e|exo|ex2|exii|g|gen))(-s\.?\d+)?(?:(\.\d+)\.\d+)?", re.IGNORECASE)
# Each format goes by its usual suffix. The first that a file's head matches is taken.
SIGNATURES = {
    "e": rb"\ACDF.*num_el_blk",
    "nc": rb"\ACDF[\x01\x02\x05]",
    "npz": rb"\A(\x93NUMPY|PK\x03\x04.{26,200}\.npy)",
    "gmsh": rb"^\$MeshFormat",
    "frd": rb"\A {4}1C",
    "vtk": rb"\A# vtk DataFile",
    "vtu": rb'<VTKFile[^>]* type="UnstructuredGrid"',
    "vtp": rb'<VTKFile[^>]* type="PolyData"',
    "pvd": rb'<VTKFile[^>]* type="Collection"',
    "xdmf": rb"<Xdmf\b",
    "case": rb"^type:\s*ensight",
    "tec": rb"(?i)^[ \t]*ZONE\b[^\n]*\s*\w+\s*=",
    "inp": rb"(?i)^\*(HEADING|NODE)\b",
}
HDF5_MEMBERS = {
    "topologies": "checkpoint",
    "ENS_MAA": "med",
    "VTKHDF": "vtkhdf",
    "num_el_blk": "e",
    "_NCProperties": "nc",
}
ALIASES = {
    **dict.fromkeys(["table", "txt", "tsv", "dat", "tab", "asc", "raw", "xy"], "csv"),
    **dict.fromkeys(["netcdf", "nc4", "cdf"], "nc"),
    **dict.fromkeys(["exodus", "exo", "ex2", "exii"], "e"),
    **{"npy": "npz", "xmf": "xdmf", "rmed": "med", "encas": "case", "openfoam": "foam"},
    **{"ensight": "case", "tecplot": "tec", "abaqus": "inp", "calculix": "frd"},
}


def format_of(path: Path, given: str | None = None) -> str:
    """The usual suffix of the format that is ``given``, or else of the one that ``path`` has."""
    hint = str(given or path.suffix).lower().lstrip(".")
    hint = "gmsh" if given and hint == "msh" else ALIASES.get(hint, hint)
    if given or hint == "foam" or path.is_dir():
        return hint if given else "foam"
    with path.open("rb") as file:
        head = file.read(2**16)
    found = [name for name, form in SIGNATURES.items() if re.search(form, head, re.M | re.S)]
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            found = [name for key, name in HDF5_MEMBERS.items() if key in file or key in file.attrs]
    if found or EXODUS.fullmatch(path.name):
        return [*found, "e"][0]
    if hint == "inp":  # but not Abaqus's
        return "avs"
    return hint if hint in ("csv", "nc", "frd") or _is_known(hint) else "csv"


def _is_known(suffix: str) -> bool:
    """Whether PyVista or meshio has a reader for it."""
    known = require("pyvista").core.utilities.reader.CLASS_READERS
    return f".{suffix}" in {*known, *require("meshio").extension_to_filetypes, ".gz"}
