"""Controls that move a mesh: where they put it, and what that does to its cells."""

from contextlib import AbstractContextManager

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Tape

from ..errors import HDSAError
from ..fields.layout import Layout
from ..fields.vectors import Vector, anywhere, read, restoring, space_key, write
from . import blocks
from .branch import Branch
from .recording import Recording, is_mesh
from .wrappers import Unwrapped

MIN_CELL_RATIO = 0.1  # of a cell, as a share of its size before the step: no step leaves less


def mesh_copy(mesh: fd.MeshGeometry, coordinates: Vector) -> fd.MeshGeometry:
    """It has the same cells, and so numbers the unknowns of any space alike."""
    return fd.Mesh(write(fd.Function(mesh.coordinates.function_space()), coordinates))


def is_moved_by(tape: Tape | None, controls: Layout) -> bool:
    """Whether ``tape`` moves a mesh by some Function in the controls' spaces."""
    keys = set(map(space_key, controls.spaces))
    reached = set()
    for block in tape.get_blocks() if tape else ():
        for variable in block.get_dependencies():
            item = variable.output
            if isinstance(item, fd.Function) and space_key(item.function_space()) in keys:
                if all(item is not space.mesh().coordinates for space in item.function_space()):
                    reached.add(variable)
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return any(map(is_mesh, reached))


class Shapes:
    """The meshes that move on the tape of a functional. Most tapes have none.

    Attributes
    ----------
    controls
        The layout of the controls, which knows those meshes at rest. That is where the tape first
        has one, or else where the control Function puts it.
    """

    def __init__(self, functional: Unwrapped) -> None:
        self.controls = functional.control_layout()
        self._versions = {}
        Jhat = functional.local
        if not any(is_mesh(v) for block in Jhat.tape.get_blocks() for v in block.get_outputs()):
            return
        recording = functional.recording(Recording)
        self._versions = recording.moved_meshes
        results = list(self._versions.values())
        rest = {}
        for block in reversed(recording.all_blocks):
            for variable in filter(is_mesh, block.get_dependencies()):
                if variable not in recording.producers and variable.output in self._versions:
                    rest[variable.output] = recording.value(variable)
        if len(rest) < len(results):
            self._branch = Branch(recording, self.controls, results)
            held = np.concatenate([read(variable.output) for variable in recording.controls])
            rest = {**self.coordinates(held), **rest}
        at_rest = {mesh: mesh_copy(mesh, rest[mesh]) for mesh in self._versions}
        self.controls = Layout(self.controls.spaces, at_rest, self.controls.names)
        self._branch = Branch(recording, self.controls, results)

    def __bool__(self) -> bool:
        return bool(self._versions)

    def coordinates(self, z: Vector) -> dict[fd.MeshGeometry, Vector]:
        values = self._branch.values(z) if self else {}
        return {mesh: values[variable] for mesh, variable in self._versions.items()}

    def placed(self, z: Vector) -> AbstractContextManager[None]:
        """Within this, the user's meshes have the shape of ``z``."""
        return blocks.moved(self.coordinates(z))

    def kept(self) -> AbstractContextManager[None]:
        """Around code that may move the user's meshes."""
        return restoring(mesh.coordinates for mesh in self._versions)

    def cell_sizes(self, z: Vector) -> Vector:
        """At points of each cell, its signed size over that at rest: det(Jᵀ F J) / det(Jᵀ J)."""
        sizes = [np.empty(0)]
        for mesh, vector in self.coordinates(z).items():
            rest = self.controls.at_rest[mesh]
            position = write(fd.Function(rest.coordinates.function_space()), vector)
            J = ufl.Jacobian(rest)
            ratio = ufl.det(J.T * ufl.grad(position) * J) / ufl.det(J.T * J)
            degree = 0 if rest.is_piecewise_linear_simplex_domain() else 2
            points = fd.FunctionSpace(rest, "DG", degree, variant="equispaced")
            sizes.append(read(fd.Function(points).interpolate(ratio)))
        return np.concatenate(sizes)

    def require_valid(self, z: Vector, name: str) -> None:
        if self and anywhere(self.controls.comm, ~(self.cell_sizes(z) > 0)):
            raise HDSAError(
                f"{name} inverts cells of the mesh, so the cheap model means nothing there. Move "
                "the mesh by a smoother field, or take a control from before that happened."
            )

    def crushes(self, z: Vector, start: Vector) -> bool:
        """Whether the step from ``start`` leaves any cell less than `MIN_CELL_RATIO`."""
        return bool(self) and anywhere(
            self.controls.comm, ~(self.cell_sizes(z) > MIN_CELL_RATIO * self.cell_sizes(start))
        )
