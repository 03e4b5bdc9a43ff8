"""The chain rule over a list of nodes: forward, tangent, adjoint and second-order adjoint."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...errors import Unsupported, comes_from_firedrake, raise_interrupt
from ..memory.cache import CacheScope
from .nodes import Linearisation, Node, PerInput, SecondAdjoint, Values


@contextmanager
def errors_attributed_to(block: Block) -> Iterator[None]:
    """Where Firedrake fails on our forms for a step, pyadjoint's own code may still serve it."""
    try:
        yield
    except BaseException as error:
        raise_interrupt(error)
        if not comes_from_firedrake(error):
            raise
        raise Unsupported(
            f"The fast engine failed at a {type(block).__name__} on the tape "
            f"({type(error).__name__}: {error})."
        ) from error


def evaluate(
    nodes: Sequence[Node], values: Values, scope: CacheScope, *, again: bool = False
) -> Values:
    """If they will be replayed ``again``, their nonlinear solvers last as long as ``scope``."""
    values = dict(values)
    scratches = nullcontext(scope) if again else closing(CacheScope(scope.cache))
    with scope.cache.meshes_kept(), scratches as scratch:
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
        self._meshes_kept = scope.cache.meshes_kept
        self._steps: list[tuple[Node, Linearisation]] = []
        for node in nodes:
            places = [i for i, variable in enumerate(node.inputs) if variable in active]
            with errors_attributed_to(node.block):
                self._steps.append((node, node.linearise(values, places, scope)))

    def tangent(self, seeds: Values) -> Values:
        """The tangents of all variables."""
        tangents = dict(seeds)
        with self._meshes_kept():
            for node, linearisation in self._steps:
                inputs = [tangents.get(variable) for variable in node.inputs]
                if any(direction is not None for direction in inputs):
                    with errors_attributed_to(node.block):
                        _accumulate(tangents, [node.output], [linearisation.tangent(inputs)])
        return tangents

    def adjoint(self, seeds: Values) -> tuple[Values, dict[Node, SecondAdjoint]]:
        """The adjoints of the variables that no node here makes, and what `second` needs."""
        adjoints = dict(seeds)
        seconds = {}
        with self._meshes_kept():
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
        with self._meshes_kept():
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
