"""Which solves are further time steps of a state: those that solve its equation again."""

from collections.abc import Container, Sequence

from pyadjoint.block_variable import BlockVariable

from ..errors import warn
from ..fields import internals
from .nodes import Node
from .solves import SolveNode
from .sweeps import ancestors, descendants


def model_solves(nodes: Sequence[Node]) -> list[SolveNode]:
    """A projection only changes the space, and is no step of a model."""
    solves = (node for node in nodes if isinstance(node, SolveNode))
    return [node for node in solves if not isinstance(node.block, internals.ProjectBlock)]


def _with_equation_of(others: Sequence[SolveNode], nodes: Sequence[Node]) -> list[SolveNode]:
    equations = dict.fromkeys(node.equation for node in others)
    return [node for node in model_solves(nodes) if any(map(node.equation.is_same_as, equations))]


def _own_solves(nodes: Sequence[Node], state: BlockVariable) -> list[SolveNode]:
    """The solves that gave ``state``: between them and it, there is no other."""
    solves = model_solves(nodes)
    between = ancestors(nodes, [state], {node.output for node in solves})
    reached = {state}.union(*(node.inputs for node in between))
    return [node for node in solves if node.output in reached]


def earlier_steps(nodes: Sequence[Node], state: BlockVariable) -> list[BlockVariable]:
    own = _own_solves(nodes, state)
    return [n.output for n in _with_equation_of(own, ancestors(nodes, [state])) if n not in own]


def later_steps(
    nodes: Sequence[Node],
    states: set[BlockVariable],
    pinned: Container[BlockVariable],
    controls: Container[BlockVariable],
) -> set[BlockVariable]:
    """The values at later times that are not among ``states``, in whatever Function they are."""
    before = ancestors(nodes, states)
    done, functions = set(before), {id(state.output) for state in states}
    after = [node for node in descendants(nodes, states) if node not in done]
    # Most of a long list have nothing after them but listed steps, and need no search.
    candidates = {node.output for node in _with_equation_of(model_solves(before), after)}
    candidates |= {node.output for node in after if id(node.output.output) in functions}
    steps: set[BlockVariable] = set()
    for state in dict.fromkeys(v for n in ancestors(nodes, candidates, states) for v in n.inputs):
        if state not in states:
            continue
        own, following = _own_solves(nodes, state), descendants(after, [state])
        repeats = [node.output for node in _with_equation_of(own, following)]
        again = [v for v in repeats if not _may_be_a_filter(nodes, state, v, controls)]
        if repeats and not again and state in pinned:
            again = repeats
            warn(
                f"{again[0].output.name()} solves the equation of the state {state.output.name()} "
                "again, from that state alone. It is taken for a later time step, and gets no "
                "correction. If it is one, list it too. If it is a filter, pass the Function "
                "itself as the state, not Control(u)."
            )
        steps.update(again)
        # In an explicit loop with no solve at all, each later value of the Function is a step.
        later = descendants(after, again) if own else following
        steps.update(node.output for node in later if node.output.output is state.output)
    return steps


def _may_be_a_filter(
    nodes: Sequence[Node],
    state: BlockVariable,
    solve: BlockVariable,
    controls: Container[BlockVariable],
) -> bool:
    """Whether nothing shows a loop: the control reaches ``solve`` through the state alone."""
    between = ancestors(nodes, [solve], {state})
    return not any(
        node.output.output is state.output or any(v in controls for v in node.inputs)
        for node in between
    )
