"""Controls that move a mesh: where they put it, and what that does to its cells."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import ReducedFunctional, Tape

from ..errors import HDSAError
from ..fields.internals import has_taped_motion
from ..fields.layout import Layout
from ..fields.vectors import Action, Vector, anywhere, read, restoring, space_key, write
from . import blocks
from .branch import Branch
from .recording import Recording, Values, is_mesh
from .wrappers import Unwrapped

MIN_CELL_RATIO = 0.1  # of a cell, as a share of its size before the step: no step leaves less
NEAR_STEP = 4.0  # times a step: one more attempt at damping shortens it by about this factor
SHORTENED = "The step was shortened, since a longer one would crush a cell of the mesh."
KEPT_SIZES = 4  # controls whose cells' sizes are kept: a search asks for its start again and again


def mesh_copy(mesh: fd.MeshGeometry, coordinates: Vector) -> fd.MeshGeometry:
    """It has the same cells, and so numbers the unknowns of any space alike."""
    return fd.Mesh(write(fd.Function(mesh.coordinates.function_space()), coordinates))


def _size_ratios(rest: fd.MeshGeometry) -> Action:
    """From other coordinates to det(Jᵀ F J) / det(Jᵀ J), at points that include the corners."""
    position = fd.Function(rest.coordinates.function_space())
    J = ufl.Jacobian(rest)
    ratio = ufl.det(J.T * ufl.grad(position) * J) / ufl.det(J.T * J)
    degree = 2 * np.max(rest.coordinates.ufl_element().degree())
    degree *= not rest.is_piecewise_linear_simplex_domain()
    points = fd.FunctionSpace(rest, "DG", int(degree), variant="equispaced")
    interpolator = fd.get_interpolator(fd.interpolate(ratio, points))
    sizes = fd.Function(points)

    def ratios(coordinates: Vector) -> Vector:
        write(position, coordinates)
        interpolator.assemble(tensor=sizes)
        return read(sizes)

    return ratios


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


def _require_taped_motion(Jhat: ReducedFunctional) -> None:
    """Firedrake tapes no motion of an extruded mesh, so Jhat would leave the shape out."""
    reached = {control.block_variable for control in Jhat.controls}
    for block in Jhat.tape.get_blocks():
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    for item in (variable.output for variable in reached):
        if isinstance(item, fd.Function) and len(item.function_space()) == 1:
            mesh = item.function_space()[0].mesh()
            if item is mesh.coordinates and not has_taped_motion(mesh):
                raise HDSAError(
                    "The mesh moves with the control, but Firedrake does not tape the motion of "
                    "such a mesh, so Jhat leaves it out. Call firedrake_hdsa.annotate_motion(mesh) "
                    "before you record, and optimise again."
                )


class Shapes:
    """The meshes that move on the tape of a functional. Most tapes have none.

    Attributes
    ----------
    controls
        The layout of the controls, which knows those meshes at rest. That is where the tape first
        has one, or else where the control Function puts it.
    refusals
        How many steps have been found to crush a cell.
    """

    def __init__(self, functional: Unwrapped) -> None:
        self.controls = functional.control_layout()
        self._versions = {}
        self._sizes: list[tuple[Vector, Vector]] = []  # for the last few controls
        self._values: Callable[[Vector], Values]
        self.refusals = 0
        Jhat = functional.local
        _require_taped_motion(Jhat)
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
            self._values = Branch(recording, self.controls, results).values
            held = np.concatenate([read(variable.output) for variable in recording.controls])
            rest = {**self.coordinates(held), **rest}
        at_rest = {mesh: mesh_copy(mesh, rest[mesh]) for mesh in self._versions}
        self.controls = Layout(self.controls.spaces, at_rest, self.controls.names)
        self._values = Branch(recording, self.controls, results).values

    def __bool__(self) -> bool:
        return bool(self._versions)

    def moved_by(self, values: Callable[[Vector], Values]) -> "Shapes":
        """With a faster way from a control to the tape's ``values``, up to the meshes."""
        other = copy.copy(self)
        other._values = values
        return other

    def coordinates(self, z: Vector) -> dict[fd.MeshGeometry, Vector]:
        values = self._values(z) if self else {}
        return {mesh: values[variable] for mesh, variable in self._versions.items()}

    def placed(self, z: Vector) -> AbstractContextManager[None]:
        """Within this, the user's meshes have the shape of ``z``."""
        return blocks.moved(self.coordinates(z))

    def kept(self) -> AbstractContextManager[None]:
        """Around code that may move the user's meshes."""
        return restoring(mesh.coordinates for mesh in self._versions)

    @cached_property
    def _measures(self) -> list[Action]:
        return [_size_ratios(self.controls.at_rest[mesh]) for mesh in self._versions]

    def cell_sizes(self, z: Vector) -> Vector:
        """At points of each cell, its signed size over that at rest."""
        known = [pair for pair in self._sizes if not anywhere(self.controls.comm, pair[0] != z)]
        if not known:
            places = zip(self._measures, self.coordinates(z).values())
            known = [(z, np.concatenate([measure(place) for measure, place in places]))]
        self._sizes = (
            known + [pair for pair in self._sizes if pair is not known[0]][: KEPT_SIZES - 1]
        )
        return known[0][1]

    def require_valid(self, z: Vector, name: str) -> None:
        if self and anywhere(self.controls.comm, ~(self.cell_sizes(z) > 0)):
            raise HDSAError(
                f"{name} inverts cells of the mesh, so the cheap model means nothing there. Move "
                "the mesh by a smoother field, or take a control from before that happened."
            )

    def has_held_back(self, z: Vector, start: Vector, refusals: int) -> bool:
        """Whether a search that began at that count of `refusals` has ended near a crushed cell."""
        return self.refusals > refusals and self.crushes(start + NEAR_STEP * (z - start), start)

    def crushes(self, z: Vector, start: Vector) -> bool:
        """Whether the step from ``start`` leaves any cell less than `MIN_CELL_RATIO`."""
        found = bool(self) and anywhere(
            self.controls.comm, ~(self.cell_sizes(z) > MIN_CELL_RATIO * self.cell_sizes(start))
        )
        self.refusals += found
        return found
