"""Whether this Firedrake has the private names that the fast engine relies on."""

import importlib
import inspect
import re
from functools import cache

# For each module: the names that it must define, and then, after a dot, the attributes that its
# classes must give their instances.
PRIVATE_NAMES = {
    "firedrake.adjoint_utils.blocks": (
        "AssembleBlock FunctionAssignBlock FunctionMergeBlock SubfunctionBlock ProjectBlock "
        "GenericSolveBlock NonlinearVariationalSolveBlock MeshInputBlock MeshOutputBlock"
    ),
    "firedrake.adjoint_utils.blocks.assembly": ".form",
    "firedrake.adjoint_utils.blocks.function": "CofunctionAssignBlock .expr .sub_idx",
    "firedrake.adjoint_utils.blocks.solving": (
        ".lhs .rhs .func .bcs .forward_args .forward_kwargs .problem_J ._ad_solvers"
    ),
    "firedrake.adjoint_utils.checkpointing": "DelegatedFunctionCheckpoint",
    "firedrake.adjoint_utils.variational_solver": "._ad_problem",
    "firedrake.assemble": "_FORM_CACHE_KEY get_assembler ._form_compiler_params",
    "firedrake.bcs": "._function_arg ._original_arg ._indices",
    "firedrake.dmhooks": "add_hooks",
    "firedrake.formmanipulation": "split_form",
    "firedrake.variational_solver": "._problem ._ctx .is_linear",
    "pyadjoint.block": "._dependencies ._outputs",
    "pyadjoint.tape": "._checkpoint_manager .adjoint_dependencies",
    "pyop2.op2": "DatView",
    "pyop2.types.dat": "._parent",
}


def missing_names() -> list[str]:
    return [
        f"{module}:{name}"
        for module, names in PRIVATE_NAMES.items()
        for name in names.split()
        if not _has(module, name)
    ]


def _has(module: str, name: str) -> bool:
    try:
        if name.startswith("."):
            return name in _attributes(module)
        return hasattr(importlib.import_module(module), name)
    except (ImportError, OSError):
        return False


@cache
def _attributes(module: str) -> set[str]:
    """An instance's attribute shows only in the source, as ``self.name``."""
    source = inspect.getsource(importlib.import_module(module))
    return set(re.findall(r"\bself(\.\w+)", source))
