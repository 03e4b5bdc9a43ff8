"""The private names of Firedrake and pyadjoint that the engine uses.

`checks.names` lists them. If one is missing, the plain engine takes over.
"""

import copy
import gc
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.assemble import _FORM_CACHE_KEY
from firedrake.assemble import get_assembler as get_assembler
from firedrake.formmanipulation import split_form as split_form
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

AssembleBlock: TypeAlias = blocks.AssembleBlock
AssignBlock: TypeAlias = blocks.FunctionAssignBlock
CofunctionAssignBlock: TypeAlias = blocks.function.CofunctionAssignBlock
MESH_BLOCKS = blocks.MeshInputBlock, blocks.MeshOutputBlock
MergeBlock: TypeAlias = blocks.FunctionMergeBlock
ProjectBlock: TypeAlias = blocks.ProjectBlock
ReusedSolveBlock: TypeAlias = blocks.NonlinearVariationalSolveBlock
SolveBlock: TypeAlias = blocks.GenericSolveBlock
SubfunctionBlock: TypeAlias = blocks.SubfunctionBlock


def has_checkpoint_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def is_pruned(tape: Tape) -> bool:
    """Recording lists each output with its time step, and ``Tape.optimize`` drops those lists."""
    return not any(step.adjoint_dependencies for step in tape.timesteps)


def is_own_value(checkpoint: object) -> bool:
    """After ``u.assign(v)``, the checkpoint of ``u`` only points to the variable of ``v``."""
    return checkpoint is not None and not isinstance(checkpoint, DelegatedFunctionCheckpoint)


def rewired(
    block: Block, dependencies: Sequence[BlockVariable], outputs: Sequence[BlockVariable]
) -> Block:
    """A copy of ``block`` that reads and writes other block variables."""
    clone = copy.copy(block)
    clone._dependencies = list(dependencies)
    clone._outputs = list(outputs)
    clone.adj_state = None
    return clone


def is_linear_solver(block: Block) -> bool:
    """Whether a block was recorded by a ``LinearVariationalSolver``."""
    solvers = vars(block).get("_ad_solvers")
    return solvers is not None and bool(solvers["forward_nlvs"]._problem.is_linear)


def reused_solver(block: Block) -> dict:
    """What all the blocks of one solver share."""
    return vars(block)["_ad_solvers"]


def compiler_parameters(form: ufl.BaseForm) -> dict | None:
    """Those that a form was assembled with. The tape drops them, but its assembler is kept."""
    assemblers = getattr(form, "_cache", {}).get(_FORM_CACHE_KEY, {}).values()
    return next(filter(None, (a._form_compiler_params for a in assemblers)), None)


def preconditioning_form(block: ReusedSolveBlock) -> ufl.Form | None:
    """The tape drops ``Jp`` too, and has no way back to the solver. This finds it, if it lives."""
    for owner in gc.get_referrers(reused_solver(block)):
        attributes = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
        if "_ad_problem" in attributes:
            return attributes["_ad_problem"].Jp
    return None


def boundary_data(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """The data of a ``DirichletBC`` as the user wrote it, before interpolation."""
    return bc._function_arg if bc._function_arg == 0 else bc._original_arg


def boundary_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The ``sub`` indices that lead from the whole space to the constrained part."""
    return tuple(bc._indices)


def viewed_data(function: fd.Function) -> op2.Dat | None:
    """The data that ``function`` is one vector component of, or None."""
    return function.dat._parent if isinstance(function.dat, op2.DatView) else None


@contextmanager
def solver_context(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """What a variational solver sets up around a solve, so that its KSP can be called alone."""
    problem = solver._problem
    forms = [form for form in (problem.J, problem.Jp) if form is not None]
    users = [c for form in forms for c in form.coefficients()] + list(problem.bcs)
    own = solver.snes.getDM()
    dms: list[fd.PETSc.DM] = []
    for dm in (user.function_space().dm for user in users):
        if dm != own and dm not in dms:
            dms.append(dm)
    # All hooks must be made before the first is entered, and the solver's own must come last.
    hooks = [dmhooks.add_hooks(dm, solver, appctx=solver._ctx) for dm in [*dms, own]]
    with ExitStack() as stack:
        for context in [solver.inserted_options(), *hooks]:
            stack.enter_context(context)
        yield


def field_hooks(dm: fd.PETSc.DM) -> dmhooks.add_hooks:
    """Within this, a field split finds the fields of a function space's DM."""
    return dmhooks.add_hooks(dm, None, save=False)
