"""From pyadjoint's blocks to nodes, one kind of block at a time."""

from contextlib import closing

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from ...errors import Unsupported
from ...fields.vectors import is_real, space_key
from ...model.recording import FIELDS, Numeric, is_mesh
from .. import internals
from ..memory.cache import CacheScope, OperatorCache
from ..steps.fallback import FallbackNode
from ..steps.nodes import CopyNode, ExplicitNode, LinearMap, Node
from ..steps.pointwise import Assignment, LinearSum, Pairing, merger, selection
from ..steps.sweeps import errors_attributed_to, evaluate
from ..steps.symbolic import Untranslatable, private, terminals
from .dataflow import DataFlow
from .graph import Graph
from .translate_solve import translate_solve


def translate(flow: DataFlow, active: set[BlockVariable]) -> Graph:
    """Walk back from the targets, and make a node for each ``active`` variable that is needed."""
    if any(isinstance(variable, Placeholder) for variable in flow.inputs):
        raise Unsupported("The tape has a Placeholder.")
    if flow.moved_meshes and flow.scheduled:
        raise Unsupported("The mesh moves, on a tape with a checkpoint schedule.")
    graph = Graph(flow, active)
    wanted = dict.fromkeys(flow.targets)  # an ordered set, so that all ranks work in step
    for step in reversed(flow.steps):
        is_active = not active.isdisjoint([*step.inputs, step.guess])
        if step.output in wanted and (is_active or flow.needs_replay(step.output)):
            with errors_attributed_to(step.block):
                nodes = _translate_block(graph, step.block, step.output)
            for node in reversed(nodes):
                graph.nodes.append(node)
                wanted.update(dict.fromkeys(filter(None, [*node.inputs, node.guess])))
    graph.nodes.reverse()
    known = {*flow.controls, *graph.constants, *(node.output for node in graph.nodes)}
    graph.constants.update({v: flow.value(v) for v in wanted if v not in known})
    _recompute_constants(graph)
    return graph


def _recompute_constants(graph: Graph) -> None:
    """Run the steps that do not depend on the control once, and take them out of the graph."""
    fixed = [node for node in graph.nodes if graph.active.isdisjoint(node.inputs)]
    graph.nodes = [node for node in graph.nodes if not graph.active.isdisjoint(node.inputs)]
    with closing(CacheScope(OperatorCache(graph.comm, None))) as scope:
        graph.constants = evaluate(fixed, graph.constants, scope)


def _translate_block(graph: Graph, block: Block, output: BlockVariable) -> list[Node]:
    dependencies = block.get_dependencies()
    try:
        if isinstance(block, internals.SolveBlock):
            return translate_solve(graph, block)
        if type(block) is internals.AssembleBlock:
            return _assemble(graph, block, output)
        if type(block) in (internals.AssignBlock, internals.CofunctionAssignBlock):
            return [_assign(block, output)]
        if type(block) in internals.MESH_BLOCKS:  # they hand the coordinates to the mesh, or back
            return [CopyNode(block, dependencies, output, LinearSum(LinearMap(np.copy, np.copy)))]
        if type(block) is internals.SubfunctionBlock:
            take = selection(dependencies[0].output.function_space(), block.sub_idx)
            return [ExplicitNode(block, dependencies, output, LinearSum(take))]
        if type(block) is internals.MergeBlock:
            merge = merger(output.output.function_space(), block.sub_idx)
            return [ExplicitNode(block, dependencies, output, merge)]
    except Untranslatable:
        pass
    return [_fallback(graph, block, output)]


def _fallback(graph: Graph, block: Block, output: BlockVariable) -> Node:
    node = FallbackNode(block, output, graph.comm)
    read = [*graph.flow.reads[block].values(), *block.get_dependencies()]
    active = graph.flow.active.intersection(read)
    if (
        isinstance(block, internals.ReusedSolveBlock)
        or not isinstance(output.output, Numeric)
        or not active.issubset(node.inputs)
        or any(is_mesh(v) and v.output in graph.flow.moved_meshes for v in read)
        or (graph.flow.moved_meshes and isinstance(block, internals.AssembleBlock))
    ):
        raise Unsupported(f"A {type(block).__name__} on the tape has terms of an unknown kind.")
    return node


def _assign(block: Block, output: BlockVariable) -> Node:
    dependencies = block.get_dependencies()
    space = output.output.function_space()
    expression = getattr(block, "expr", None)
    operands = [variable.output for variable in dependencies]
    if type(block) is internals.CofunctionAssignBlock:
        operands = [output.output]
    if not all(isinstance(operand, Numeric) for operand in operands):
        raise Untranslatable
    for source in (o.function_space() for o in operands if isinstance(o, FIELDS)):
        number = is_real(source) and source.value_size == 1
        if not number and space_key(source) != space_key(space):
            raise Untranslatable
    function = Assignment(space, operands[0] if expression is None else expression, operands)
    kind = CopyNode if function.is_copy else ExplicitNode
    return kind(block, dependencies, output, function)


def _assemble(graph: Graph, block: internals.AssembleBlock, output: BlockVariable) -> list[Node]:
    if isinstance(block.form, ufl.Interpolate):
        if isinstance(output.output, fd.Function):
            return [graph.interpolation_node(block, block.form, output)]
        return [_point_loads(graph, block, output)]
    if pairing := _pairing(graph, block, output):
        return [pairing]
    steps: list[Node] = []
    forms, loads = graph.split(block, block.form, steps)
    structure, items = graph.describe([*forms, *(load for _, load in loads)])
    compiler = internals.compiler_parameters(block.form)
    function = graph.share(
        (structure, tuple(factor for factor, _ in loads), repr(compiler)),
        lambda: graph.assembly(forms, loads, items, list(map(private, items)), compiler),
    )
    return [*steps, ExplicitNode(block, graph.variables(block, items), output, function)]


def _pairing(graph: Graph, block: internals.AssembleBlock, output: BlockVariable) -> Node | None:
    form = block.form
    is_sum = isinstance(form, ufl.FormSum)
    terms, factors = (form.components(), form.weights()) if is_sum else ([form], [1.0])
    if not all(isinstance(term, ufl.Action) for term in terms):
        return None
    items = [item for term in terms for item in term.ufl_operands]
    if any(map(terminals, factors)) or not all(isinstance(item, FIELDS) for item in items):
        raise Untranslatable
    function = Pairing(graph.comm, list(map(float, factors)))
    return ExplicitNode(block, graph.variables(block, items), output, function)


def _point_loads(graph: Graph, block: internals.AssembleBlock, output: BlockVariable) -> Node:
    """``interpolate(v, load)``: the transpose of an interpolation, as for point sources."""
    load, test = block.form.argument_slots()
    if not (isinstance(load, fd.Cofunction) and isinstance(test, ufl.Argument)):
        raise Untranslatable
    source = fd.Function(test.function_space())
    target = load.function_space().dual()
    interpolation, _ = graph.interpolation(source, target, vars(block.form.options))
    matrix = interpolation.jacobian_action(0, [])
    assert matrix is not None
    function = LinearSum(LinearMap(matrix.transpose, matrix.apply))
    return ExplicitNode(block, graph.variables(block, [load]), output, function)
