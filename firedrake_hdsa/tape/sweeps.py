"""The chain rule over a list of nodes: forward, tangent, adjoint and second-order adjoint."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError, raise_interrupt
from .cache import CacheScope
from .nodes import Linearisation, Node, PerInput, SecondAdjoint, Values


@contextmanager
def errors_attributed_to(block: Block) -> Iterator[None]:
    """What is not a refusal here is a fault of this package, and must not pass for the user's."""
    try:
        yield
    except (HDSAError, MemoryError):
        raise
    except Exception as error:
        raise_interrupt(error)
        error.add_note(
            f"This happened inside firedrake-hdsa, at a {type(block).__name__} on the tape. It is "
            "not a fault of your script. Please report it."
        )
        raise


def descendants(nodes: Sequence[Node], sources: Iterable[BlockVariable]) -> list[Node]:
    """The nodes that depend on ``sources``, in order."""
    reached, found = set(sources), []
    for node in nodes:
        if not reached.isdisjoint(node.inputs):
            found.append(node)
            reached.add(node.output)
    return found


def ancestors(
    nodes: Sequence[Node],
    targets: Iterable[BlockVariable],
    given: Container[BlockVariable] = (),
    *,
    guesses: bool = False,
) -> list[Node]:
    """The nodes that ``targets`` need, in order, when some variables are ``given``."""
    wanted, found = set(targets), []
    for node in reversed(nodes):
        if node.output in wanted and node.output not in given:
            found.append(node)
            wanted.update(node.inputs, [node.guess] if guesses and node.guess else [])
    return found[::-1]


def evaluate(
    nodes: Sequence[Node], values: Values, scope: CacheScope, *, again: bool = False
) -> Values:
    """If they will be replayed ``again``, their nonlinear solvers last as long as ``scope``."""
    values = dict(values)
    with nullcontext(scope) if again else closing(CacheScope(scope.cache)) as scratch:
        for node in nodes:
            with errors_attributed_to(node.block):
                values[node.output] = node.evaluate(values, scope, scratch)
    return values


class Sweeps:
    """The derivatives of ``nodes``, linearised once at ``values``."""

    def __init__(
        self,
        nodes: Sequence[Node],
        values: Values,
        active: Container[BlockVariable],
        scope: CacheScope,
    ) -> None:
        self._steps: list[tuple[Node, Linearisation]] = []
        for node in nodes:
            places = [i for i, variable in enumerate(node.inputs) if variable in active]
            with errors_attributed_to(node.block):
                self._steps.append((node, node.linearise(values, places, scope)))

    def tangent(self, seeds: Values) -> Values:
        """The tangents of all variables."""
        tangents = dict(seeds)
        for node, linearisation in self._steps:
            inputs = [tangents.get(variable) for variable in node.inputs]
            if any(direction is not None for direction in inputs):
                with errors_attributed_to(node.block):
                    _accumulate(tangents, [node.output], [linearisation.tangent(inputs)])
        return tangents

    def adjoint(self, seeds: Values) -> tuple[Values, dict[Node, SecondAdjoint]]:
        """The adjoints of the variables that no node here makes, and what `second` needs."""
        adjoints, seconds = dict(seeds), {}
        for node, linearisation in reversed(self._steps):
            if (weight := adjoints.pop(node.output, None)) is not None:
                with errors_attributed_to(node.block):
                    results, seconds[node] = linearisation.adjoint(weight)
                _accumulate(adjoints, node.inputs, results)
        return adjoints, seconds

    def second(
        self, seconds: Mapping[Node, SecondAdjoint], tangents: Values, seeds: Values
    ) -> Values:
        """How an `adjoint` sweep's result changes, when its own seeds change by ``seeds``."""
        adjoints = dict(seeds)
        for node, linearisation in reversed(self._steps):
            weight = adjoints.pop(node.output, None)
            inputs = [tangents.get(variable) for variable in node.inputs]
            with errors_attributed_to(node.block):
                if node in seconds and any(direction is not None for direction in inputs):
                    results = seconds[node](inputs, tangents.get(node.output), weight)
                elif weight is not None:
                    results = linearisation.adjoint(weight)[0]
                else:
                    continue
            _accumulate(adjoints, node.inputs, results)
        return adjoints


def _accumulate(into: Values, variables: Sequence[BlockVariable], terms: PerInput) -> None:
    for variable, term in zip(variables, terms):
        if term is not None:
            into[variable] = into[variable] + term if variable in into else term
