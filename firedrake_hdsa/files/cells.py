"""Data on another code's own cells, which VTK locates and interpolates in."""

import numpy as np
import scipy.sparse as sparse

from .extras import require
from .points import KNOWN_SHARE
from .samples import Cells, incidence
from .walls import WalledNodes

# Of a cell's diagonal: how far a node may lie outside, as on a curved boundary.
CELL_OVERHANG = 0.15


def _at_vertices(samples: Cells, wanted: np.ndarray) -> np.ndarray:
    """From cell values to the points of the cells ``wanted``, exactly for a linear field.

    Each point gets a least-squares fit to the cells around it and their neighbours. Those are found
    through shared points, so none is across a wall.
    """
    mesh = samples.mesh
    known = ~np.isnan(samples.values).any(axis=1)
    cells = incidence(mesh)
    vertices = np.unique(cells[wanted].indices)
    around = (cells * known[:, None]).T.tocsr()
    around.eliminate_zeros()
    touching = around[vertices]
    pairs = ((touching @ cells) @ around).tocoo()
    offsets = samples.points[pairs.col] - mesh.points[vertices[pairs.row]]
    shape = (len(vertices), pairs.nnz)
    entries = (pairs.row, np.arange(pairs.nnz))
    # Cells that share more points with those at the vertex are nearer, however stretched they are.
    mean = sparse.csr_array((pairs.data**4, entries), shape=shape)
    mean = sparse.diags_array(1 / np.maximum(mean.sum(axis=1), 1.0)) @ mean
    centre = mean @ offsets
    level = mean @ samples.values[pairs.col]
    spread = offsets - centre[pairs.row]
    rise = samples.values[pairs.col] - level[pairs.row]
    moments, products = (
        np.stack([mean @ (column[:, None] * other) for column in spread.T], axis=1)
        for other in (spread, rise)
    )
    slopes = np.linalg.pinv(moments, 1e-8, hermitian=True) @ products
    values = np.full((mesh.n_points, samples.values.shape[1]), np.nan)
    fitted = level - np.einsum("vi,vic->vc", centre, slopes)
    values[vertices] = np.where((np.diff(touching.indptr) > 0)[:, None], fitted, np.nan)
    return values


class _Search:
    """The cell of each node, or −1, and the weights of that cell's points."""

    def __init__(
        self, samples: Cells, nodes: WalledNodes, axes: list[int], reach: float | None
    ) -> None:
        # VTK's weights in a polyhedron are not exact even for a plane, but a tetrahedron's are.
        self._mesh = samples.mesh.copy(deep=False)
        self._mesh.clear_data()
        self._mesh.cell_data["own"] = np.arange(samples.mesh.n_cells)
        if require("pyvista").CellType.POLYHEDRON in getattr(self._mesh, "celltypes", ()):
            self._mesh = self._mesh.triangulate()
        self._axes = axes
        self._reach = reach or 0.0
        self._core = require("vtkmodules.vtkCommonCore")
        model = require("vtkmodules.vtkCommonDataModel")
        self._locator = model.vtkStaticCellLocator()
        self._cell = model.vtkGenericCell()
        self._locator.SetDataSet(self._mesh)
        self._locator.BuildLocator()
        self.x, inside = (np.tile(samples.bounds.mean(axis=0), (len(nodes.x), 1)) for _ in range(2))
        self.x[:, axes] = nodes.x
        inside[:, axes] = nodes.inside
        for axis, period in zip(axes, nodes.periods):
            turns = np.round(
                (inside[:, axis] - samples.bounds[:, axis].mean()) / (period or np.inf)
            )
            self.x[:, axis] -= period * turns
            inside[:, axis] -= period * turns
        self.cells = self.probe(self._mesh["own"][:, None] + 1.0, in_cells=True)[:, 0]
        self.cells = self.cells.astype(int) - 1
        on_wall = nodes.walls.hold(nodes.x, 1e-9 * nodes.extent.max())
        self.weights: dict[int, tuple[list[int], np.ndarray]] = {}
        for node in np.flatnonzero(on_wall | (self.cells < 0)):
            self._find_nearest(int(node), inside[node])

    def probe(self, values: np.ndarray, *, in_cells: bool) -> np.ndarray:
        """VTK's own interpolation at all nodes at once. It is zero outside the cells."""
        pyvista = require("pyvista")
        source = self._mesh.copy(deep=False)
        source.clear_data()
        (source.cell_data if in_cells else source.point_data)["values"] = values
        if not len(self.x):
            return values[:0]
        probe = require("vtkmodules.vtkFiltersCore").vtkProbeFilter()
        probe.SetInputData(pyvista.PolyData(self.x))
        probe.SetSourceData(source)
        name = "SetCellLocator" if hasattr(probe, "SetCellLocator") else "SetCellLocatorPrototype"
        getattr(probe, name)(self._locator)  # renamed in VTK 9.7
        probe.SetComputeTolerance(False)
        probe.SetTolerance(1e-12 * source.length)
        probe.Update()
        return np.array(pyvista.wrap(probe.GetOutput())["values"]).reshape(len(self.x), -1)

    def _find_nearest(self, node: int, inside: np.ndarray) -> None:
        """The nearest point of the cell that is on the node's own side."""
        cell = self._cell
        reference = self._core.reference
        index = reference(0)
        part = reference(0)
        square = reference(0.0)
        nearest = [0.0] * 3
        self._locator.FindClosestPoint(inside, nearest, cell, index, part, square)
        self._mesh.GetCell(int(index), cell)
        weights = [0.0] * cell.GetNumberOfPoints()
        status = cell.EvaluatePosition(self.x[node], nearest, part, [0.0] * 3, square, weights)
        if status != 1:
            cell.EvaluatePosition(nearest, [0.0] * 3, part, [0.0] * 3, square, weights)
        diagonal = np.linalg.norm(np.diff(np.reshape(cell.GetBounds(), (3, 2)))[self._axes])
        near = np.linalg.norm(nearest - self.x[node]) <= max(CELL_OVERHANG * diagonal, self._reach)
        self.cells[node] = self._mesh["own"][int(index)] if near else -1
        points = list(map(cell.GetPointId, range(len(weights))))
        # VTK's weights miss a corner at which points coincide, as in Tecplot's triangles.
        candidates = np.vstack([weights, np.eye(len(points))])
        corners = np.array(list(map(self._mesh.GetPoint, points)))
        misses = np.linalg.norm(candidates @ corners - self.x[node], axis=1)
        self.weights[node] = points, candidates[misses.argmin()]


def interpolate_cells(
    samples: Cells, nodes: WalledNodes, axes: list[int], reach: float | None
) -> np.ndarray:
    """One row for each node, with NaN where the data does not reach."""
    search = _Search(samples, nodes, axes, reach)
    values = samples.values
    outside = search.cells < 0
    if samples.in_cells and nodes.space.ufl_element().embedded_superdegree == 0:
        return np.where(outside[:, None], np.nan, values[search.cells])
    if samples.in_cells:
        values = _at_vertices(samples, np.unique(search.cells[~outside]))
    # A last column sums the weights of the known values.
    known = ~np.isnan(values).any(axis=1, keepdims=True)
    table = np.hstack([np.where(known, values, 0.0), known])
    found = search.probe(table, in_cells=False)
    for node, (points, weights) in search.weights.items():
        found[node] = weights @ table[points]
    found[outside | (found[:, -1] < KNOWN_SHARE)] = np.nan
    return found[:, :-1] / found[:, -1:]
