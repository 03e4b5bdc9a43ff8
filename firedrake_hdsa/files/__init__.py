"""Other codes' output, brought into the problem's spaces. The core works without this folder.

reading      The way in: from any data to the unknowns of a space
opening      Tells the kinds of output apart
sniffing     The format of a file, by its content
formats      Which library reads each format of meshes
steps        Such a file as its times, with a reader for each
exodus       Exodus files
openfoam     OpenFOAM's cases
tagged       Gmsh, CalculiX and Abaqus, whose nodes have tags
meshes       The fields of a VTK or meshio mesh
labelled     The fields of an xarray or a table
text         Tables in text files
checkpoints  Firedrake's own checkpoints
source       The one result of every reader, and the choice of a field and a time
names        What a name says: a coordinate, a time, or a field at a time
components   Puts components where their names say
samples      One field's values on points, a grid or cells
cells        Interpolates within the data's own cells
points       Interpolates between bare points
stencils     The weights for that, on a grid or a triangulation
neighbours   The nearest data, for a node that none surrounds
walls        The mesh's boundary, which no interpolation crosses
export       `write_control`
extras       Imports the optional packages
"""

from .export import write_control
from .opening import holds_names
from .reading import (
    at_same_points,
    gather_points,
    load_steps,
    point_values,
    read_samples,
    with_nearest_values,
)
from .walls import on_wall

__all__ = [
    "at_same_points",
    "gather_points",
    "holds_names",
    "load_steps",
    "on_wall",
    "point_values",
    "read_samples",
    "with_nearest_values",
    "write_control",
]
