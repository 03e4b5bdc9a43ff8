"""All that the core takes from Firedrake beyond its documented interface.

The private names are ``_ad_solvers``, ``_J``, ``_dual_transform``, ``_parent_mesh``, and those of a
schedule's checkpoints and of a mesh's annotation. And there are the contents of a solve block.
Where one is missing, what needs it is refused.
"""

import copy
import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
import ufl
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError

# The first import of firedrake.adjoint replaces the working tape.
_tape = pyadjoint.get_working_tape()
from firedrake.adjoint import EnsembleReducedFunctional as EnsembleReducedFunctional  # noqa: E402
from firedrake.adjoint import L2TransformedFunctional as L2TransformedFunctional  # noqa: E402
from firedrake.adjoint import WhiteNoiseGenerator as WhiteNoiseGenerator  # noqa: E402
from firedrake.adjoint import get_solve_blocks as get_solve_blocks  # noqa: E402
from firedrake.adjoint.ufl_constraints import UFLConstraint as UFLConstraint  # noqa: E402

if _tape is not None:
    pyadjoint.set_working_tape(_tape)
del _tape


def _private(owner: object, name: str, cure: str) -> Any:
    if not hasattr(owner, name):
        raise HDSAError(f"This Firedrake's {type(owner).__name__} has no {name}. {cure}")
    return getattr(owner, name)


class Equation(NamedTuple):
    """``lhs == rhs``, where ``lhs`` is a residual or a bilinear form."""

    lhs: ufl.BaseForm
    rhs: ufl.BaseForm | int
    bcs: Sequence[fd.DirichletBC]


def equation_of(block: pyadjoint.Block) -> Equation | None:
    """None if the solve block does not show it."""
    if not all(hasattr(block, name) for name in Equation._fields):
        return None
    return Equation(*(getattr(block, name) for name in Equation._fields))


@contextmanager
def fresh_jacobians(blocks: Sequence[pyadjoint.Block]) -> Iterator[None]:
    """A solver with ``constant_jacobian=True`` keeps its matrix until the tape is evaluated again.

    It counts those evaluations. Ours are on a new tape, and afterwards it goes on with the user's.
    """
    found = (getattr(block, "_ad_solvers", None) for block in blocks)
    solvers = {id(solver): solver for solver in found if solver is not None}
    counts = {key: solver.get("recompute_count") for key, solver in solvers.items()}
    for solver in solvers.values():
        solver.update(recompute_count=-1, update_adjoint=True)
    try:
        yield
    finally:
        for key, solver in solvers.items():
            solver.update(recompute_count=counts[key], update_adjoint=True)


def untransformed(functional: L2TransformedFunctional) -> pyadjoint.ReducedFunctional:
    return _private(functional, "_J", "Pass the ReducedFunctional that it was made from.")


def to_transformed(
    functional: L2TransformedFunctional, controls: list[fd.Function], *, dual: bool
) -> list[fd.Function]:
    """A right inverse of ``map_result``, or with ``dual`` its transpose."""
    cure = "Pass Jhat.map_result(optimum) as the optimum, and likewise each run's control."
    return _private(functional, "_dual_transform", cure)(controls, apply_riesz=dual)


def has_taped_motion(mesh: fd.MeshGeometry) -> bool:
    """Whether an assignment to the coordinates reaches the forms on the tape."""
    return getattr(mesh.coordinates, "output_block_class", None) is not None


def tape_motion(mesh: fd.MeshGeometry) -> None:
    """Give the coordinates the two blocks that Firedrake gives those of most meshes."""
    blocks = importlib.import_module("firedrake.adjoint_utils.blocks")
    cure = "Use a mesh that is not extruded."
    coordinates = mesh.coordinates
    coordinates.block_class = _private(blocks, "MeshInputBlock", cure)
    coordinates.output_block_class = _private(blocks, "MeshOutputBlock", cure)
    for name in ("_ad_args", "_ad_output_args", "_ad_outputs"):
        _private(coordinates, name, cure)
        setattr(coordinates, name, [mesh])
    coordinates._ad_floating_active = True


def is_point_cloud(mesh: fd.MeshGeometry) -> bool:
    return mesh.topological_dimension == 0


def parent_mesh(cloud: fd.MeshGeometry) -> fd.MeshGeometry:
    return _private(cloud, "_parent_mesh", "Give the data as a Function on these same points.")


def scheduled_checkpoints(tape: pyadjoint.Tape) -> dict[BlockVariable, object]:
    """The values that a checkpoint schedule has moved from the variables to the time steps."""
    cure = "Use a release of firedrake-hdsa that knows this pyadjoint."
    steps = (_private(step, "_checkpoint", cure) for step in tape.timesteps)
    return {v: value for step in steps for v, value in step.items() if value is not None}


def restored(variable: BlockVariable, checkpoint: object) -> fd.Function | float:
    return variable.output._ad_restore_at_checkpoint(checkpoint)


def mesh_with_cells(space: fd.functionspaceimpl.WithGeometry) -> fd.MeshGeometry:
    """The mesh of an unmixed space, or the one that its points lie in."""
    mesh = space.mesh()
    return parent_mesh(mesh) if is_point_cloud(mesh) else mesh


def solve_block_like(
    block: pyadjoint.Block,
    residual: ufl.BaseForm,
    unknown: fd.Function,
    dependencies: Sequence[BlockVariable],
    arguments: dict[str, Any],
) -> pyadjoint.Block:
    """A block for ``solve(residual == 0, unknown, **arguments)``, with the conditions of ``block``.

    It is a copy, since Firedrake's constructors write to the variables of the user's tape.
    """
    blocks = importlib.import_module("firedrake.adjoint_utils.blocks")
    clone = copy.copy(block)
    clone.__class__ = _private(blocks, "GenericSolveBlock", "No term can be added to a solve.")
    adjoint = {
        name: value
        for name, value in arguments.items()
        if name.endswith(("nullspace", "solver_parameters"))
    }
    vars(clone).pop("_ad_solvers", None)
    vars(clone).update(
        lhs=residual, rhs=0, func=unknown, linear=False, adj_cb=None, adj_bdy_cb=None
    )
    vars(clone).update(forward_args=[], forward_kwargs=arguments, adj_args=[], adj_kwargs=adjoint)
    clone._dependencies = list(dependencies)
    clone.adj_state = None
    return clone


def solver_arguments_of(block: pyadjoint.Block) -> dict[str, Any]:
    return dict(_private(block, "forward_kwargs", "No term can be added to a solve."))
