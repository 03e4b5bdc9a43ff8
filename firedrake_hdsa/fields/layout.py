"""A Function, or a list of them, as one vector. Users' values are checked on their way in."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar, cast

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from firedrake.functionspaceimpl import WithGeometryBase
from numpy.typing import ArrayLike

from ..errors import HDSAError, positive
from .nodes import has_point_values
from .numbers import number_name
from .restricted import unrestricted
from .vectors import Rows, Space, Vector, dot, is_real, largest, read, space_key, spans, write

Fields: TypeAlias = Function | Sequence[Function]
PerField: TypeAlias = float | Sequence[float] | np.ndarray
Meshes: TypeAlias = Mapping[MeshGeometry, MeshGeometry]
Item = TypeVar("Item")


def as_list(value: Item | Sequence[Item]) -> list[Item]:
    return list(value) if isinstance(value, (list, tuple)) else [cast(Item, value)]


@dataclass(frozen=True)
class Field:
    """One unmixed space of a layout."""

    space: Space
    span: slice
    entry: int  # its Function's place in the list


class Layout:
    """The vector behind a Function, or behind a list of them.

    Parameters
    ----------
    spaces
        A function space or a list of them. Results come back in the same shape.
    at_rest
        For each mesh that the control moves, a copy that stays. Norms are taken on that, and
        Functions are stored on it, so that neither depends on where the mesh happens to be.
    names
        For each space, the name that its Functions get, or None.
    """

    def __init__(
        self,
        spaces: Space | Sequence[Space],
        at_rest: Meshes | None = None,
        names: Sequence[str | None] = (),
    ) -> None:
        self.at_rest = at_rest or {}
        self.listed = isinstance(spaces, (list, tuple))
        self.spaces: list[Space] = as_list(spaces)
        if not self.spaces or not all(isinstance(space, WithGeometryBase) for space in self.spaces):
            raise HDSAError(f"Expected a function space or a list of them, but got {spaces!r}.")
        self.comm = self.spaces[0].comm
        self.names = list(names) or [None] * len(self.spaces)
        self.fields: list[Field] = []
        self.entries: list[slice] = []
        self.size = 0
        for entry, space in enumerate(self.spaces):
            start = self.size
            plain = unrestricted(space)
            for part, span in zip(plain, spans(plain)):
                where = slice(start + span.start, start + span.stop)
                self.fields.append(
                    Field(part.collapse() if len(plain) > 1 else plain, where, entry)
                )
                self.size = where.stop
            self.entries.append(slice(start, self.size))

    @classmethod
    def of(cls, functions: Fields, name: str) -> "Layout":
        items: list[Function] = as_list(functions)
        if not items or not all(isinstance(item, Function) for item in items):
            raise HDSAError(f"{name} must be a Function or a list of them, but is {functions!r}.")
        spaces = [item.function_space() for item in items]
        names = list(map(number_name, items))
        return cls(spaces if isinstance(functions, (list, tuple)) else spaces[0], names=names)

    @cached_property
    def kinds(self) -> list[Hashable]:
        """For each field, a key that it shares with the same field at other time steps."""
        return [(space_key(space), index) for space in self.spaces for index in range(len(space))]

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """For each field, the sum of ``values`` over the fields of its kind."""
        sums: dict[Hashable, np.ndarray] = {}
        for kind, value in zip(self.kinds, values):
            sums[kind] = sums.get(kind, 0) + value
        return np.array([sums[kind] for kind in self.kinds])

    def resting(self, space: Space) -> Space:
        """An unmixed ``space``, on its mesh at rest."""
        copy = self.at_rest.get(space.mesh())
        return space if copy is None else FunctionSpace(copy, space.ufl_element())

    def matches(self, other: "Layout") -> bool:
        return list(map(space_key, self.spaces)) == list(map(space_key, other.spaces))

    def items(self, value: Item | Sequence[Item], name: str) -> list[Item]:
        """``value`` as a list with one item for each space."""
        items = as_list(value)
        if len(items) != len(self.spaces):
            raise HDSAError(
                f"{name} has {len(items)} item(s), but {len(self.spaces)} are needed. "
                "Give one for each Function in the list, in the same order."
            )
        return items

    def vector(self, functions: Fields, name: str, kind: type[Function] = Function) -> Vector:
        """A checked copy of the user's values."""
        parts = []
        items: list[Function] = self.items(functions, name)
        for item, space in zip(items, self.spaces):
            if not isinstance(item, kind):
                raise HDSAError(
                    f"{name} must be a {kind.__name__}, but it is a {type(item).__name__}. "
                    "as_function(V, data) makes Functions from other data."
                )
            if space_key(item.function_space()) != space_key(space):
                raise HDSAError(
                    f"{name} is in the wrong space: it must be in {space.ufl_element()} on the "
                    "problem's own mesh. Move it there with as_function(V, data). A run's "
                    "control comes before its state."
                )
            parts.append(read(item))
        return self.finite(np.concatenate(parts), name)

    def finite(self, vector: Vector, name: str) -> Vector:
        bad = self.comm.allreduce(int((~np.isfinite(vector)).sum()))
        if bad:
            raise HDSAError(f"{name} has {bad} NaN or infinite value(s). Repair or drop it.")
        return vector

    def function_list(self, vector: Vector, *, dual: bool = False) -> list[Function]:
        """New Functions, or Cofunctions, that hold ``vector``."""
        return [
            write(Function(space.dual() if dual else space, name=name), vector[span])
            for space, span, name in zip(self.spaces, self.entries, self.names)
        ]

    def functions(self, vector: Vector, *, dual: bool = False) -> Fields:
        """`function_list`, in the shape that the spaces were given in."""
        made = self.function_list(vector, dual=dual)
        return made if self.listed else made[0]

    def joined(self, parts: Iterable[Vector | None]) -> Vector:
        """From one part for each space. None is zero."""
        result = np.zeros(self.size)
        for part, span in zip(parts, self.entries):
            result[span] = 0.0 if part is None else part
        return result

    def gathered(self, vector: Vector) -> np.ndarray:
        """All ranks' unknowns, in pyadjoint's order. Only for users' code that takes one array."""
        return np.concatenate([p for f in self.fields for p in self.comm.allgather(vector[f.span])])

    def scattered(self, array: np.ndarray, name: str = "An array") -> Vector:
        """The inverse of `gathered`."""
        counts = np.transpose(
            self.comm.allgather([f.span.stop - f.span.start for f in self.fields])
        )
        if array.shape != (counts.sum(),):
            raise HDSAError(f"{name} has the shape {array.shape}, but needs ({counts.sum()},).")
        pieces = np.split(array, np.cumsum(counts)[:-1])
        return np.concatenate(pieces[self.comm.rank :: self.comm.size])

    def dot(self, left: Vector, right: Vector) -> float:
        return dot(self.comm, left, right)

    def gram(self, left: Rows, right: Rows | Vector) -> np.ndarray:
        """The dot product of each row of ``left`` with ``right``, or with each of its rows."""
        return self.comm.allreduce(left @ right.T)

    def per_field(self, value: PerField, name: str) -> list[float]:
        """Positive numbers from one number, one for each Function, or one for each field."""
        if not isinstance(value, (list, tuple)) and np.ndim(value) == 0:
            return [positive(value, name)] * len(self.fields)
        items = cast(Sequence[float | Sequence[float]], value)
        flat = [positive(number, name) for item in items for number in as_list(item)]
        if len(flat) == len(self.fields):
            return flat
        if len(flat) == len(self.spaces):
            return [flat[field.entry] for field in self.fields]
        raise HDSAError(
            f"{name} has {len(flat)} values, but there are {len(self.fields)} field(s). "
            "Give one number, or one for each field."
        )

    def spread(self, values: ArrayLike) -> Vector:
        """The vector that has each field's one value throughout that field."""
        return np.repeat(values, [field.span.stop - field.span.start for field in self.fields])

    def sizes(self, vector: Vector) -> Vector:
        """Each field's largest entry, throughout that field. It is one where the field is zero."""
        return self.spread([largest(self.comm, vector[field.span]) or 1.0 for field in self.fields])

    def noise(self, seed: int) -> Vector:
        return np.random.default_rng([seed, self.comm.rank]).standard_normal(self.size)


def component_numbers(field: Field) -> np.ndarray:
    """For each unknown, the component that it is a point value of, or −1 if it is none."""
    count = field.span.stop - field.span.start
    if is_real(field.space) or has_point_values(field.space):
        return np.arange(count) % field.space.block_size
    return np.full(count, -1)
