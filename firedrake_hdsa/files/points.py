"""Data with no cells: bare points, and grids."""

import itertools
from dataclasses import replace

import numpy as np

from ..errors import HDSAError, warn
from ..fields.vectors import anywhere
from .neighbours import Neighbours
from .samples import Grid, Points, Samples, require_one_copy
from .stencils import (
    PRINTED_COORDINATE_ERROR,
    Stencil,
    Triangulation,
    as_grid,
    on_grid,
    require_few,
)
from .walls import WalledNodes, tree_of

# Up to here, whole arrays are triangulated even if they are a grid: results must not change.
ALWAYS_TRIANGULATED_POINTS = 10_000
KNOWN_SHARE = 0.249  # of a node's weights: a corner of a masked grid's outermost cell has a quarter


def _resolution(points: np.ndarray) -> np.ndarray:
    """For each axis, how far single precision or six digits may have moved the coordinates."""
    some = points[:: len(points) // 100 + 1]
    sizes = np.abs(points).max(axis=0)
    if all(np.float32(f"{value:.6g}") == np.float32(value) for value in some.ravel()):
        return 6e-6 * sizes
    return (2e-7 if (some.astype(np.float32) == some).all() else 1e-13) * sizes


def at_own_nodes(samples: Samples, axes: list[int], nodes: WalledNodes) -> np.ndarray | None:
    """The values as they are, if the points are the nodes, up to their order and rounding."""
    comm = nodes.comm
    x = nodes.x
    values = samples.values
    counts = comm.allgather(len(x))
    # Some files list the points of each cell anew.
    if not 0 < sum(counts) <= len(values) <= 30 * sum(counts) or len(axes) != x.shape[1]:
        return None
    if np.isnan(values).any():
        return None
    points = samples.points[:, axes]
    tolerance = np.maximum(_resolution(points), 1e-12 * nodes.extent.max())
    own = slice(start := sum(counts[: comm.rank]), start + len(x))
    if all(
        comm.allgather(len(points) == sum(counts) and (abs(points[own] - x) <= tolerance).all())
    ):
        return values[own]
    tree = tree_of(points / tolerance)
    distances, nearest = tree.query(x / tolerance, p=np.inf, distance_upper_bound=1.0)
    if not all(comm.allgather(np.isfinite(distances).all())):
        return None
    groups = tree.query_ball_point(x / tolerance, 1.0, p=np.inf)
    members = np.concatenate([[], *groups]).astype(int)
    chosen = np.repeat(values[nearest], list(map(len, groups)), axis=0)
    agree = np.allclose(values[members], chosen, 1e-6, 1e-12 * np.abs(values).max())
    matched = comm.allreduce(np.bincount(members, minlength=len(points)))
    return values[nearest] if all(comm.allgather(agree)) and matched.all() else None


def _distinct(samples: Points, nodes: WalledNodes) -> Points:
    """A point that is listed several times, once for each cell say, gets the mean."""
    require_one_copy(samples.points, samples.values, "The data", in_cells=False)
    points, where, counts = np.unique(
        samples.points, axis=0, return_inverse=True, return_counts=True
    )
    where = where.ravel()
    values = samples.values
    means = np.stack([np.bincount(where, column) / counts for column in values.T], axis=1)
    if len(points) < len(values) and not np.isnan(values).all():
        span = np.nanmax(values) - np.nanmin(values)
        gaps = 2 * np.abs(np.nan_to_num(values - means[where])).max(axis=1) / (span or 1.0)
        # Where the other code's mesh has a wall, or its field small jumps, some do differ.
        far = samples.points[gaps > 0.2]
        if not nodes.walls.hold(far, PRINTED_COORDINATE_ERROR * nodes.extent.max()).all():
            warn(
                f"Repeated points of the data disagree, by up to {gaps.max():.0%} of its range, "
                "and get their mean. If those are the two sides of a jump, pass the cells too."
            )
    return replace(samples, points=points, values=means)


def _with_images(samples: Points, periods: np.ndarray) -> Points:
    """With copies of the points, a period on, that surround the seam of a periodic mesh."""
    if not periods.any():
        return samples
    centre = samples.bounds.mean(axis=0)
    width = np.where(periods, 1.5 * periods, np.inf)
    shifts = itertools.product(*([0, -period, period] if period else [0] for period in periods))
    points = np.concatenate([samples.points + shift for shift in shifts])
    kept = np.flatnonzero((np.abs(points - centre) <= width).all(axis=1))
    kept = kept[np.unique(points[kept].round(12), axis=0, return_index=True)[1]]
    return replace(samples, points=points[kept], values=samples.values[kept % len(samples.values)])


def _on_sphere(samples: Points | Grid, nodes: WalledNodes) -> tuple[Points, Stencil | None]:
    """Longitudes and latitudes as points on the mesh's sphere. A grid keeps its stencil."""
    radii = np.concatenate(nodes.comm.allgather(np.linalg.norm(nodes.x, axis=1)))
    if np.ptp(radii) > 0.2 * radii.max():
        raise HDSAError(
            "The data is in longitude and latitude, but the mesh is not a sphere about the origin. "
            "Give the data the mesh's coordinates."
        )
    east, north = np.radians(samples.points).T
    unit = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    points = Points(radii.max() * unit, samples.values)
    x, y, z = nodes.x.T
    if isinstance(samples, Points):
        return points, None
    degrees = np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=1))
    rings = samples.axes[1]  # the last of them serves the cap around a pole
    polar = 90 - np.abs(degrees[:, 1]) <= np.diff(rings).max(initial=0.0)
    nearest = np.clip(degrees[:, 1], rings[0], rings[-1])
    polar &= np.abs(nearest - degrees[:, 1]) <= np.diff(rings).max(initial=0.0)
    degrees[polar, 1] = nearest[polar]
    return points, on_grid(samples, degrees, np.array([360.0, 0.0]))


def _stencil(
    samples: Points | Grid, nodes: WalledNodes, *, keep_holes: bool
) -> tuple[Points | Grid, Stencil | None]:
    """A stencil, unless the points lie on a surface, and the samples that its indices refer to."""
    periods = nodes.periods
    if samples.geographic and nodes.is_manifold:
        return _on_sphere(samples, nodes)
    if samples.geographic:
        periods = np.r_[360.0, periods[1:]]
    if isinstance(samples, Points):
        if (
            len(samples.points) > ALWAYS_TRIANGULATED_POINTS
            or periods.any()
            or np.isnan(samples.values).any()
        ):
            samples = as_grid(samples) or samples
    if isinstance(samples, Grid):
        return samples, on_grid(samples, nodes.x, periods)
    require_few(len(samples.points), nodes.mesh.topological_dimension)
    samples = _distinct(samples, nodes)
    if len(periods) == 1:
        return _stencil(Grid((samples.points[:, 0],), samples.values), nodes, keep_holes=keep_holes)
    if nodes.is_manifold:
        return samples, None
    samples = _with_images(samples, periods)
    triangulation = Triangulation(samples.points)
    stencil = triangulation.stencil(nodes.x)
    if keep_holes:
        stencil.weights[triangulation.in_hole(nodes.x)] = np.nan
    return samples, stencil


def _apply(
    stencil: Stencil, values: np.ndarray, nodes: WalledNodes
) -> tuple[np.ndarray, np.ndarray]:
    """The values where the whole stencil can be used, and the nodes that known values surround."""
    weights = stencil.weights
    corners = values[stencil.indices]
    counts = np.abs(weights) > 1e-9
    known = ~np.isnan(corners).any(axis=2)
    found = np.einsum("nk,nkc->nc", weights, np.nan_to_num(corners))
    unusable = counts & ~known
    if nodes.walls:
        node = np.nonzero(counts)[0]
        ends = nodes.x[node] + stencil.offsets[counts]
        unusable[counts] |= nodes.walls.between(nodes.inside[node], ends)
    found[unusable.any(axis=1)] = np.nan
    return found, (weights * known).sum(axis=1) >= KNOWN_SHARE


def _own_side(found: np.ndarray, x: np.ndarray, samples: Points | Grid, width: float) -> np.ndarray:
    """Of the values that the data has at a node, the one that is near the estimate ``found``.

    On a slit the data has one for each side.
    """
    span = np.ptp(np.nan_to_num(samples.values))
    for node, group in enumerate(tree_of(samples.points).query_ball_point(x, width)):
        gaps = np.linalg.norm(samples.values[group] - found[node], axis=1)
        if len(group) and gaps.min() <= (np.inf if len(group) > 1 else 0.1 * span):
            found[node] = samples.values[group[gaps.argmin()]]
    return found


def interpolate_points(given: Points | Grid, nodes: WalledNodes, reach: float | None) -> np.ndarray:
    """One row for each node, with NaN where the data does not reach.

    ``reach`` is the farthest that a node may be from a point.
    """
    samples, stencil = _stencil(given, nodes, keep_holes=reach is None)
    found = np.full((len(nodes.x), given.values.shape[1]), np.nan)
    surrounded = np.zeros(len(found), dtype=bool)
    width = PRINTED_COORDINATE_ERROR * nodes.extent.max()
    if stencil is not None:
        found, surrounded = _apply(stencil, samples.values, nodes)
    if anywhere(nodes.comm, rest := np.isnan(found).any(axis=1)):
        neighbours = Neighbours(samples.points, samples.values, nodes, rest)
        estimate = neighbours.fitted(surrounded[rest])
        if reach is not None:
            nearest = neighbours.nearest(reach, joined=False)
            estimate = np.where((surrounded[rest] | (stencil is None))[:, None], estimate, nearest)
            estimate = np.where(np.isnan(estimate), nearest, estimate)
        found[rest] = _own_side(estimate, nodes.x[rest], given, width) if nodes.walls else estimate
    if reach is not None and isinstance(given, Points) and not given.geographic:
        found[tree_of(given.points).query(nodes.x)[0] > reach] = np.nan
    return found
