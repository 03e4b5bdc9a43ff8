"""For a control that moves a mesh: `moved_mesh` and `annotate_motion`."""

from firedrake import MeshGeometry

from .arguments import Functional, read_controls
from .errors import HDSAError
from .fields.internals import has_taped_motion, tape_motion
from .fields.layout import Fields
from .model.shapes import mesh_copy
from .model.wrappers import unwrap
from .support.reporting import stage


@stage("transfer")
def moved_mesh(
    Jhat: Functional, control: Fields, *, mesh: MeshGeometry | None = None
) -> MeshGeometry:
    """A new mesh with the shape that ``control`` gives, to hand to the simulator or to plot.

    It has the cells of the tape's mesh, in the same order. Your own mesh stays where it is.

    Parameters
    ----------
    Jhat
        A ``ReducedFunctional`` on whose tape the control moves ``mesh.coordinates``.
    control
        Any control of ``Jhat``.
    mesh
        Which mesh, where the tape moves several.

    Returns
    -------
    MeshGeometry
        The moved copy.
    """
    shapes, controls = read_controls(unwrap(Jhat), control)
    moved = shapes.coordinates(controls.vector(control, "control"))
    found = [item for item in moved if mesh is None or item is mesh]
    if len(found) != 1:
        raise HDSAError(
            f"Jhat's tape moves {len(moved)} mesh(es), and one is needed. Move it by "
            "mesh.coordinates.assign with annotation on, and name it as mesh= if several move."
        )
    return mesh_copy(found[0], moved[found[0]])


def annotate_motion(mesh: MeshGeometry) -> None:
    """Make pyadjoint follow ``mesh.coordinates.assign`` on an extruded mesh. Call it first of all.

    Firedrake does so by itself only for a mesh that is not extruded and has one kind of cell.

    Parameters
    ----------
    mesh
        Any mesh. One whose motion is taped already stays as it is.
    """
    if not has_taped_motion(mesh):
        tape_motion(mesh)
