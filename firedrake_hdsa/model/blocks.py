"""pyadjoint's blocks, run by their own code on values of ours.

A block reads and writes its variables on the user's tape. So each sweep borrows them, and puts back
all that they held.
"""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager

import firedrake as fd
import ufl
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from ..errors import HDSAError, Unsupported, is_failure, raise_interrupt
from ..fields.internals import fresh_jacobians
from ..fields.vectors import Vector, restoring, total, write
from ..support.ensemble import users_code
from .recording import Numeric, Valued, Values, is_mesh, to_vector

# What the sweeps write to a block variable.
SWEEP_ATTRIBUTES = "checkpoint", "adj_value", "tlm_value", "hessian_value", "is_control_dependent"


def to_object(
    comm: MPI.Comm, variable: BlockVariable, vector: Vector, *, dual: bool = False
) -> Numeric:
    """A new object of the variable's kind that holds ``vector``."""
    like = variable.output
    if isinstance(like, float):
        return AdjFloat(total(comm, vector))
    if isinstance(like, fd.Constant):
        return fd.Constant(vector.reshape(like.ufl_shape))
    space = (like.coordinates if is_mesh(variable) else like).function_space()
    return write(fd.Function(space.dual() if dual else space), vector)


def derivative_vector(
    comm: MPI.Comm, variable: BlockVariable, value: Numeric | None
) -> Vector | None:
    """None for zero, which Firedrake's blocks also give as a number or as a zero form."""
    is_zero = isinstance(value, (int, float)) and not isinstance(variable.output, float)
    if value is None or is_zero or isinstance(value, ufl.ZeroBaseForm):
        return None
    return to_vector(comm, value)


@contextmanager
def borrowed(
    comm: MPI.Comm,
    blocks: Sequence[Block],
    values: Mapping[BlockVariable, Vector],
    active: Container[BlockVariable] = (),
) -> Iterator[None]:
    """Within this, the blocks' variables hold ``values``, and no derivatives."""
    variables = dict.fromkeys(
        variable
        for block in blocks
        for variable in [*block.get_dependencies(), *block.get_outputs()]
    )
    # A boundary condition keeps the variable of its data as its own value.
    variables.update((v.checkpoint, None) for v in list(variables) if _is_condition(v))
    held = {v: [getattr(v, name) for name in SWEEP_ATTRIBUTES] for v in variables}
    links = {v: v.linked_bv for v in variables if isinstance(v, Placeholder) and v in values}
    # A reused solver's adjoint assigns the tape's values to the user's own Functions, and any
    # block moves the user's mesh to where the tape has it.
    objects = [v.output.coordinates if is_mesh(v) else v.output for v in variables]
    functions = {id(item): item for item in objects if isinstance(item, fd.Function)}
    multipliers = {block: block.adj_state for block in blocks}
    try:
        for variable in variables:
            variable.reset_variables(("adjoint", "tlm", "hessian"))
            variable.is_control_dependent = variable in active
            if variable in values:
                variable.checkpoint = to_object(comm, variable, values[variable])
        for placeholder in links:
            placeholder.linked_bv = BlockVariable(placeholder.checkpoint)
        for block in blocks:
            block.reset_adjoint_state()
        # On a tape of our own, no block writes a checkpoint to disk.
        with set_working_tape(Tape()), fresh_jacobians(blocks), restoring(functions.values()):
            yield
    finally:
        for variable, attributes in held.items():
            for name, value in zip(SWEEP_ATTRIBUTES, attributes):
                setattr(variable, name, value)
        for placeholder, link in links.items():
            placeholder.linked_bv = link
        for block, multiplier in multipliers.items():
            block.adj_state = multiplier


@contextmanager
def moved(coordinates: Mapping[fd.MeshGeometry, Vector]) -> Iterator[None]:
    """Within this, the user's meshes have these coordinates."""
    with restoring(mesh.coordinates for mesh in coordinates):
        for mesh, vector in coordinates.items():
            write(mesh.coordinates, vector)
        yield


@contextmanager
def watching_adjoints(variables: Sequence[BlockVariable]) -> Iterator[list[BlockVariable]]:
    """On exit, the list has those that the last of the user's adjoint sweeps within has reached."""
    held = [variable.adj_value for variable in variables]
    reached: list[BlockVariable] = []
    for variable in variables:
        variable.adj_value = None
    try:
        yield reached
    finally:
        for variable, value in zip(variables, held):
            if variable.adj_value is not None:
                reached.append(variable)
            variable.adj_value = value


def _is_condition(variable: BlockVariable) -> bool:
    return isinstance(variable.checkpoint, BlockVariable)


@contextmanager
def running(
    comm: MPI.Comm, block: Block, what: str, refusal: type[HDSAError] = HDSAError
) -> Iterator[None]:
    """A block's code is not ours, and may fail on one rank alone."""
    with users_code(comm):
        try:
            yield
        except fd.ConvergenceError as error:
            raise not_converged(error) from error
        except BaseException as error:
            raise_interrupt(error)
            if not is_failure(error):
                raise
            message = (
                f"A {type(block).__name__} on the tape failed in its {what} "
                f"({type(error).__name__}: {error})."
            )
            if refusal is not Unsupported:
                message += (
                    " Write that step in another way, with solve, assemble, interpolate or "
                    f"assign, or correct the block's {what}."
                )
            raise refusal(message) from error


def not_converged(error: fd.ConvergenceError) -> HDSAError:
    return HDSAError(
        f"A low-fidelity solve did not converge ({' '.join(str(error).split())}). Make its "
        "solver_parameters more robust, or keep the controls nearer the optimum."
    )


def replay(
    comm: MPI.Comm,
    blocks: Sequence[Block],
    values: Mapping[BlockVariable, Vector],
    on_block: Callable[[Block], None] = lambda block: None,
) -> Values:
    """``values``, and the results of the blocks."""
    results = dict(values)
    with borrowed(comm, blocks, values):
        for block in blocks:
            on_block(block)
            numeric = [v for v in block.get_outputs() if isinstance(v.output, Valued)]
            for variable in numeric:
                variable.checkpoint = None  # or a solve would overwrite the tape's own
            with running(comm, block, "replay"):
                block.reset()
                block.recompute()
            results.update((v, to_vector(comm, v.saved_output)) for v in numeric)
    return results


def pull_back(
    comm: MPI.Comm,
    blocks: Sequence[Block],
    values: Mapping[BlockVariable, Vector],
    seeds: Mapping[BlockVariable, Vector],
    active: Container[BlockVariable],
    after_block: Callable[[Block], None] = lambda block: None,
) -> Values:
    """The adjoint sweep from ``seeds``, for the ``active`` variables that no block here makes."""
    made = {variable for block in blocks for variable in block.get_outputs()}
    results = {variable: seed for variable, seed in seeds.items() if variable not in made}
    with borrowed(comm, blocks, values, active):
        for variable in filter(made.__contains__, seeds):
            variable.adj_value = to_object(comm, variable, seeds[variable], dual=True)
        for block in reversed(blocks):
            with running(comm, block, "adjoint"):
                block.evaluate_adj(markings=True)
            after_block(block)
        inputs = dict.fromkeys(v for block in blocks for v in block.get_dependencies())
        for variable in inputs:
            if variable not in made and isinstance(variable.output, Valued):
                adjoint = derivative_vector(comm, variable, variable.adj_value)
                if adjoint is not None:
                    results[variable] = results.get(variable, 0.0) + adjoint
    return results
