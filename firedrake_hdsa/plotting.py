"""Figures for 1D and 2D fields. They need matplotlib, which the extra ``plot`` installs.

Fields are drawn on one rank. In 2D, the panels of a figure share a colour scale.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np

from .discrepancy import DiscrepancyPrior, KroneckerPosterior, unwrap_posterior, unwrap_prior
from .errors import HDSAError, whole
from .fields.layout import Fields, Layout
from .fields.nodes import coordinates
from .fields.vectors import is_real, read, write
from .support.docstrings import described
from .support.reporting import stage

try:
    import matplotlib.pyplot as plt
    from firedrake.pyplot import tripcolor
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error

Panels: TypeAlias = Axes | np.ndarray  # one Axes, or an array of them


def _scalar(functions: Fields, field: int, component: int) -> fd.Function:
    """One component of one field, in a space of point values."""
    layout = Layout.of(functions, "What is plotted")
    if not 0 <= field < len(layout.fields):
        raise HDSAError(f"field must be less than {len(layout.fields)}, but it is {field}.")
    part = layout.fields[field]
    space = part.space
    mesh = part.space.mesh()
    if mesh.comm.size > 1 or mesh.topological_dimension not in (1, 2) or is_real(space):
        raise HDSAError("Only 1D and 2D fields are plotted, and on one rank. Use VTKFile instead.")
    if not 0 <= component < space.value_size:
        raise HDSAError(f"component must be less than {space.value_size}, but it is {component}.")
    function = write(fd.Function(space), layout.vector(functions, "What is plotted")[part.span])
    entry = function[list(np.ndindex(space.value_shape))[component]]
    degree = max(1, space.ufl_element().embedded_superdegree)
    return fd.Function(fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")).interpolate(
        entry
    )


def _is_line(function: fd.Function) -> bool:
    return bool(function.function_space().mesh().topological_dimension == 1)


def _curve(function: fd.Function) -> tuple[np.ndarray, np.ndarray]:
    space = function.function_space()
    x = coordinates(space)[:, 0]
    cells = space.cell_node_list
    cells = np.take_along_axis(cells, x[cells].argsort(axis=1), axis=1)
    order = cells[x[cells[:, 0]].argsort()].ravel()
    return x[order], read(function)[order]


def _line_axes(axes: Panels | None, xlabel: str, ylabel: str) -> Axes:
    axes = plt.subplots(layout="constrained")[1] if axes is None else cast(Axes, axes)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return axes


def _panels(
    panels: Mapping[str, fd.Function], columns: int, label: str, axes: Panels | None
) -> Panels:
    if axes is None:
        rows = len(panels) // columns
        axes = plt.subplots(
            rows, columns, figsize=(3.2 * columns + 1, 3 * rows), layout="constrained"
        )[1]
    flat = list(np.array(axes, dtype=object).flat)
    if len(flat) != len(panels):
        raise HDSAError(f"axes must hold {len(panels)} Axes, one for each panel.")
    limit = max(np.abs(read(function)).max() for function in panels.values()) or 1.0
    for panel, (title, function) in zip(flat, panels.items()):
        image = tripcolor(function, axes=panel, vmin=-limit, vmax=limit, cmap="RdBu_r")
        panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    flat[0].figure.colorbar(image, ax=flat, label=label, shrink=0.8)
    return axes


@described
@stage("plot")
def plot_prior_samples(
    prior: DiscrepancyPrior,
    count: int = 3,
    *,
    control: Fields | None = None,
    rng: np.random.Generator | None = None,
    field: int = 0,
    component: int = 0,
    axes: Panels | None = None,
) -> Panels:
    """Draw samples of the discrepancy from a prior.

    Parameters
    ----------
    prior
        A `DiscrepancyPrior`.
    count
        The number of samples.
    control
        Where to evaluate them. By default, at the prior's optimum.
    {rng}
    {field}
    {component}
    {axes}

    Returns
    -------
    Axes or array of Axes
        Those that were drawn on.
    """
    inner = unwrap_prior(prior)
    control = inner.controls.functions(inner.centre) if control is None else control
    draws = [
        _scalar(prior.sample(rng)(control), field, component) for _ in range(whole(count, "count"))
    ]
    if not _is_line(draws[0]):
        return _panels(
            {f"sample {i}": draw for i, draw in enumerate(draws)}, count, "discrepancy", axes
        )
    axes = _line_axes(axes, "x", "discrepancy")
    for index, draw in enumerate(draws):  # five in colour, in front of the others
        colour, order = (f"C{index}", 2) if index < 5 else ("0.85", 0)
        axes.plot(*_curve(draw), color=colour, zorder=order)
    axes.set_title("prior samples")
    return axes


@described
@stage("plot")
def plot_fit(
    posterior: KroneckerPosterior, *, field: int = 0, component: int = 0, axes: Panels | None = None
) -> Panels:
    """Draw each run's discrepancy beside the posterior mean there. In 2D, each run has a row.

    Parameters
    ----------
    posterior
        A `KroneckerPosterior`.
    {field}
    {component}
    {axes}

    Returns
    -------
    Axes or array of Axes
        Those that were drawn on.
    """
    inner = unwrap_posterior(posterior)
    controls = inner.prior.controls
    states = inner.prior.states
    panels = {}
    for index, (z, y) in enumerate(zip(inner.controls, inner.data + inner.explained)):
        both = {
            "data": states.functions(y),
            "posterior mean": posterior.mean(controls.functions(z)),
        }
        for name, functions in both.items():
            panels[f"run {index}: {name}"] = _scalar(functions, field, component)
    if not _is_line(next(iter(panels.values()))):
        return _panels(panels, 2, "discrepancy", axes)
    axes = _line_axes(axes, "x", "discrepancy")
    for index, (label, function) in enumerate(panels.items()):
        style = {"linestyle": "--"} if index % 2 else {"linewidth": 5, "alpha": 0.3}
        axes.plot(*_curve(function), color=f"C{index // 2}", label=label, **style)
    axes.legend()
    return axes


@described
@stage("plot")
def plot_controls(
    controls: Mapping[str, Fields],
    *,
    samples: Sequence[Fields] = (),
    label: str = "control",
    field: int = 0,
    component: int = 0,
    axes: Panels | None = None,
) -> Panels:
    """Draw controls, or any other fields, side by side.

    Parameters
    ----------
    controls
        The fields, by the names to show.
    samples
        Samples of the optimum. In 1D they add a pointwise 95% band.
    label
        What the values are.
    {field}
    {component}
    {axes}

    Returns
    -------
    Axes or array of Axes
        Those that were drawn on.
    """
    panels = {name: _scalar(control, field, component) for name, control in controls.items()}
    if not _is_line(next(iter(panels.values()))):
        if samples:
            raise HDSAError("samples are drawn as a band in 1D only. Pass them among the controls.")
        return _panels(panels, len(panels), label, axes)
    axes = _line_axes(axes, "x", label)
    for name, function in panels.items():
        axes.plot(*_curve(function), label=name)
    if samples:
        curves = [_curve(_scalar(sample, field, component)) for sample in samples]
        band = np.percentile([values for _, values in curves], [2.5, 97.5], axis=0)
        axes.fill_between(curves[0][0], *band, color="0.85", zorder=0, label="95% of the samples")
    axes.legend()
    return axes


def plot_objectives(
    objectives: Sequence[float], *, best: float | None = None, axes: Panels | None = None
) -> Panels:
    """Draw the true objective against the number of runs.

    Parameters
    ----------
    objectives
        One for each run, as in `Refinement`.
    best
        The optimal value, if it is known.
    axes
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes
        That which was drawn on.
    """
    axes = _line_axes(axes, "high-fidelity runs", "objective")
    counts = np.arange(len(objectives)) + 1
    axes.plot(counts, objectives, "o", label="measured")
    axes.step(
        counts, np.minimum.accumulate(objectives), where="post", zorder=1, label="best so far"
    )
    if best is not None:
        axes.axhline(best, color="0.4", linestyle=":", label="high-fidelity optimum")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    return axes
