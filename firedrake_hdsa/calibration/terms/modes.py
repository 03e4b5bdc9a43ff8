"""Cosines on the mesh's bounding box. They are the same functions on every mesh of a domain."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg

from ...fields.internals import mesh_with_cells
from ...fields.layout import Field, Layout
from ...fields.matrices import Geometry
from ...fields.nodes import cell_centres, coordinates, extent_of, has_point_values
from ...fields.vectors import Rows, Vector, is_real, read, symmetric_eigenpairs
from ...runs.run import Run
from ...runs.view import View

STATE_MODES = 64  # for one scalar field. Anything larger gets half as many again.
COEFFICIENT_MODES = 17
MAX_WAVENUMBER = 15  # in half waves along one axis
SMOOTH_WAVENUMBER = 2.0  # beyond it, the amplitudes of a smooth function fall
TIME_MODES = 3  # for a field that is read at more times than this
DEPENDENT_MODE = 1e-6  # an eigenvalue of the modes' Gram matrix, over the largest


class Cosines:
    """Products of cos(π k_i x_i), over the axes along which ``mesh`` extends."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        corners = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        self._lowest = np.min(mesh.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
        extent = extent_of(mesh)
        self._extent = np.where(extent > 1e-9 * extent.max(), extent, np.inf)
        ranges = [range(MAX_WAVENUMBER + 1 if np.isfinite(e) else 1) for e in self._extent]
        self._indices = np.array(list(product(*ranges)))
        # In half waves along the longest side. Rounding gives equal ones the same order everywhere.
        squares = np.sum((self._indices * extent.max() / self._extent) ** 2, axis=1).round(6)
        order = np.argsort(squares, kind="stable")
        self._indices = self._indices[order]
        self.squares = squares[order]

    def at(self, points: np.ndarray, number: int) -> Vector:
        phases = np.pi * self._indices[number] * (points - self._lowest) / self._extent
        return np.cos(phases).prod(axis=1)


def amplitude(squares: np.ndarray) -> np.ndarray:
    """Of a smooth function's modes, for their squared wavenumbers."""
    return 1 / (1 + squares / SMOOTH_WAVENUMBER**2)


def coefficient_modes(mesh: fd.MeshGeometry) -> Rows:
    """On the cells, each with its `amplitude`. The first is one."""
    cosines = Cosines(mesh)
    centres = read(cell_centres(mesh)).reshape(-1, mesh.geometric_dimension)
    sizes = amplitude(cosines.squares[:COEFFICIENT_MODES])
    return np.array([size * cosines.at(centres, number) for number, size in enumerate(sizes)])


class _Mode(NamedTuple):
    square: float  # of its wavenumber
    group: int
    component: int
    in_time: int
    in_space: int


class StateModes:
    """Orthonormal smooth functions on those of the state's fields that are ``used``.

    With the ``view`` of partial runs, they are orthonormal on what those have seen.

    Attributes
    ----------
    duals
        M φ for each mode φ, so that ``duals`` times a state gives its components.
    groups
        For each mode, the number of the quantity that it belongs to. Each has its own units.
    smooth
        The covariance of those components for a smooth random field.
    """

    def __init__(self, geometry: Geometry, used: Sequence[bool], view: View | None) -> None:
        self._geometry = geometry
        self._view = view
        mass = partial(view.mass, geometry) if view else geometry.mass
        self._layout = layout = geometry.layout
        quantities = _quantities(layout, used)
        cosines = [Cosines(mesh_with_cells(fields[0].space)) for fields in quantities]
        candidates = sorted(_candidates(quantities, cosines))
        is_one_scalar = all(m.group == m.component == m.in_time == 0 for m in candidates)
        chosen = candidates[: STATE_MODES if is_one_scalar else 3 * STATE_MODES // 2]
        duals = [np.empty((0, layout.size))]
        shapes = [np.empty((0, layout.size))]
        blocks = []
        for group, fields in enumerate(quantities):
            own = [mode for mode in chosen if mode.group == group]
            if not own:
                continue
            points = coordinates(fields[0].space)
            rows = np.array(
                [self._vector(fields, cosines[group].at(points, m.in_space), m) for m in own]
            )
            weighted = np.array(list(map(mass, rows)))
            values, vectors = symmetric_eigenpairs(layout.comm, layout.gram(rows, weighted))
            kept = values > DEPENDENT_MODE * values[-1]
            orthonormal = (vectors[:, kept] / np.sqrt(values[kept])).T
            duals.append(orthonormal @ weighted)
            if view:
                shapes.append(orthonormal @ rows)
            sizes = amplitude(np.array([mode.square for mode in own]))
            root = sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept] / values[-1])
            blocks.append(root.T @ root)
        self.duals = np.vstack(duals)
        self._shapes = np.vstack(shapes)
        self.groups = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        self.smooth = scipy.linalg.block_diag(*blocks)

    def _vector(self, fields: Sequence[Field], values: Vector, mode: _Mode) -> Vector:
        vector = np.zeros(self._layout.size)
        for step, field in enumerate(fields):
            factor = np.cos(np.pi * mode.in_time * (step + 0.5) / len(fields))
            vector[field.span][mode.component :: field.space.block_size] = factor * values
        return vector

    def __call__(self, states: Rows) -> np.ndarray:
        """The components of each state."""
        return self._layout.gram(states, self.duals)

    def differences(self, runs: Sequence[Run], states: Rows) -> np.ndarray:
        """The components of each run's difference from a model's state, where it has values."""
        layout = self._layout
        rows = []
        for run, state in zip(runs, states):
            if self._view:
                rows.append(run.view.load(self._geometry, run.view.misfits(layout, state)))
            else:
                is_given = layout.spread([part is not None for part in run.data.fields])
                rows.append(is_given * (run.state - state))
        return layout.gram(np.array(rows), self._shapes if self._view else self.duals)


def _quantities(layout: Layout, used: Sequence[bool]) -> list[list[Field]]:
    """The fields with point values. Many of one kind are the time steps of one quantity."""
    kinds: dict[Hashable, list[Field]] = {}
    for field, kind, is_used in zip(layout.fields, layout.kinds, used):
        if is_used and not is_real(field.space) and has_point_values(field.space):
            kinds.setdefault(kind, []).append(field)
    series = [fields for fields in kinds.values() if len(fields) > TIME_MODES]
    single = [[f] for fields in kinds.values() if len(fields) <= TIME_MODES for f in fields]
    return series + single


def _candidates(quantities: list[list[Field]], cosines: list[Cosines]) -> Iterator[_Mode]:
    for group, fields in enumerate(quantities):
        components = range(fields[0].space.block_size)
        times = range(min(len(fields), TIME_MODES))
        squares = enumerate(cosines[group].squares[: 2 * STATE_MODES])
        for component, time, (number, square) in product(components, times, squares):
            yield _Mode(square + (2 * time) ** 2, group, component, time, number)
