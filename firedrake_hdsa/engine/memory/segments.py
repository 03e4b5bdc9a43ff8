"""A loop whose vectors exceed the memory budget: some steps are kept, and the others recomputed.

A stretch of steps becomes one node, which replays itself whenever a sweep reaches it. So the sweeps
need not know. The stretches are those of a binomial schedule, nested as deeply as it takes.
"""

import math
from collections.abc import Container, Sequence
from functools import partial

import numpy as np
from checkpoint_schedules import EndForward, Forward, MultistageCheckpointSchedule
from pyadjoint.block_variable import BlockVariable

from ...fields.vectors import Vector
from ..solve.solves import SolveNode
from ..steps.nodes import (
    CopyNode,
    ExplicitNode,
    Linearisation,
    LinearMap,
    Node,
    PerInput,
    SecondAdjoint,
    Values,
)
from ..steps.pointwise import LinearSum
from ..steps.sweeps import Sweeps, evaluate
from .cache import CacheScope, OperatorCache

VECTOR_SHARE = 0.9  # of the budget: the rest is for the operators that the steps share
COPIES_PER_VALUE = 4  # of each value: two replays, a tangent, and the multipliers of both
NODE_BYTES = 1.4e4  # the bytes of Python objects for each node on each rank, as measured


class Segment(Node):
    """Its output is all that later nodes need of it, in one vector."""

    def __init__(
        self, nodes: Sequence[Node], results: list[BlockVariable], active: Container[BlockVariable]
    ) -> None:
        made = {node.output for node in nodes}
        read = (v for node in nodes for v in [*node.inputs, node.guess] if v and v not in made)
        super().__init__(nodes[-1].block, list(dict.fromkeys(read)), BlockVariable(None))
        self._nodes = nodes
        self._results = results
        self._active = active
        self._spans: dict[BlockVariable, slice] = {}
        self._size = 0

    def _replay(self, inputs: Sequence[Vector], scope: CacheScope) -> Values:
        with scope.cache.solving_to(0.0):  # it must give the same values each time
            return evaluate(self._nodes, dict(zip(self.inputs, inputs)), scope, again=True)

    def evaluate(self, values: Values, scope: CacheScope, scratch: CacheScope) -> Vector:
        values = self._replay([values[v] for v in self.inputs], scope)
        self._size = 0
        for variable in self._results:
            self._spans[variable] = slice(self._size, self._size + values[variable].size)
            self._size += values[variable].size
        return self.packed(values)

    def packed(self, values: Values) -> Vector:
        result = np.zeros(self._size)
        for variable, span in self._spans.items():
            result[span] = values.get(variable, 0.0)
        return result

    def unpacked(self, vector: Vector | None) -> Values:
        return {} if vector is None else {v: vector[span] for v, span in self._spans.items()}

    def part(self, variable: BlockVariable) -> Node:
        """The node that takes one result out again."""
        take = LinearMap(lambda x: x[self._spans[variable]], lambda y: self.packed({variable: y}))
        return ExplicitNode(self.block, [self.output], variable, LinearSum(take))

    def sweeps(self, inputs: Sequence[Vector], scope: CacheScope) -> Sweeps:
        return Sweeps(self._nodes, self._replay(inputs, scope), self._active, scope)

    def linearise(self, values: Values, active: Sequence[int], scope: CacheScope) -> Linearisation:
        return _Recomputed(self, partial(self.sweeps, [values[v] for v in self.inputs], scope))


class _Recomputed:
    def __init__(self, segment: Segment, sweeps: partial[Sweeps]) -> None:
        self._segment = segment
        self._sweeps = sweeps

    def _seeds(self, tangents: PerInput) -> Values:
        return {v: x for v, x in zip(self._segment.inputs, tangents) if x is not None}

    def tangent(self, tangents: PerInput) -> Vector:
        return self._segment.packed(self._sweeps().tangent(self._seeds(tangents)))

    def adjoint(self, weight: Vector) -> tuple[PerInput, SecondAdjoint]:
        segment = self._segment

        def second(inputs: PerInput, output: Vector | None, change: Vector | None) -> PerInput:
            sweeps = self._sweeps()
            _, seconds = sweeps.adjoint(segment.unpacked(weight))
            tangents = sweeps.tangent(self._seeds(inputs))
            changes = sweeps.second(seconds, tangents, segment.unpacked(change))
            return [changes.get(variable) for variable in segment.inputs]

        adjoints, _ = self._sweeps().adjoint(segment.unpacked(weight))
        return [adjoints.get(variable) for variable in segment.inputs], second


def _bytes(nodes: Sequence[Node], ranks: int) -> float:
    """What the sweeps keep for ``nodes``, on all ranks together."""
    nodes = [node for node in nodes if not isinstance(node, CopyNode)]
    outputs = (node.output.output for node in nodes)
    unknowns = sum(f.function_space().dim() for f in outputs if hasattr(f, "function_space"))
    return 8.0 * COPIES_PER_VALUE * unknowns + NODE_BYTES * ranks * len(nodes)


def _depth(steps: int, snapshots: int) -> int:
    """With s snapshots and t repetitions, a binomial schedule reverses C(s + t, t) steps."""
    return next(t for t in range(1, steps + 1) if math.comb(snapshots + t, t) >= steps)


def _stretches(steps: int, snapshots: int) -> list[tuple[int, int]]:
    stretches = []
    for action in MultistageCheckpointSchedule(steps, snapshots, 0):
        if isinstance(action, EndForward):
            break
        if isinstance(action, Forward):
            stretches.append((action.n0, action.n1))
    return stretches


def _nested(
    steps: list[list[Node]], needed: set[BlockVariable], snapshots: int, active: set[BlockVariable]
) -> list[Node]:
    if len(steps) <= max(snapshots + 1, 3):
        return [node for step in steps for node in step]
    result: list[Node] = []
    needed = set(needed)
    for index, (start, stop) in reversed(list(enumerate(_stretches(len(steps), snapshots)))):
        nodes = [node for step in steps[start:stop] for node in step]
        results = [node.output for node in nodes if node.output in needed]
        if stop - start > 1 and results:
            inner = _nested(steps[start:stop], set(results), max(snapshots - index, 2), active)
            segment = Segment(inner, results, active)
            active.add(segment.output)
            nodes = [segment, *map(segment.part, results)]
        needed.update(v for node in nodes for v in [*node.inputs, node.guess] if v)
        result[:0] = nodes
    return result


def within(
    cache: OperatorCache, nodes: list[Node], needed: set[BlockVariable], active: set[BlockVariable]
) -> tuple[list[Node], float]:
    """Nodes that give the ``needed`` values, and the bytes of vectors that they keep.

    The needed values themselves are always kept. New variables are added to ``active``.
    """
    steps: list[list[Node]] = [[]]
    for node in nodes:
        if isinstance(node, SolveNode) and any(isinstance(n, SolveNode) for n in steps[-1]):
            steps.append([])
        steps[-1].append(node)
    budget = VECTOR_SHARE * cache.budget
    whole = _bytes(nodes, cache.comm.size)
    if whole <= budget or len(steps) <= 3:
        return nodes, whole
    # Each level of the nesting holds its own snapshots. Far too few would take far too long.
    room = budget / whole * len(steps)
    least = math.ceil(len(steps) ** (1 / 3)) + 1
    fitting = (s for s in range(int(room), least, -1) if s * _depth(len(steps), s) <= room)
    snapshots = next(fitting, least)
    kept = whole / len(steps) * snapshots * _depth(len(steps), snapshots)
    return _nested(steps, needed, snapshots, active), min(kept, budget)
