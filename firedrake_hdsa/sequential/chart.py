"""The figure of a loop's runs. matplotlib is imported only when it is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..constraints.limits import Limit
from ..errors import HDSAError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Row(NamedTuple):
    """A run, or the result."""

    name: str
    objective: float
    limits: Sequence[float]
    prediction: tuple[float, float, float] | None = None  # the value, and its interval's ends
    is_estimated: bool = False
    failure: str | None = None


def draw(
    rows: Sequence[Row], limits: Sequence[Limit], axes: "Sequence[Axes] | Axes | None"
) -> "list[Axes]":
    """The last of the ``rows`` is the result."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    count = 1 + len(limits)
    if axes is None:
        axes = plt.subplots(count, sharex=True, figsize=(6, 2 + 1.6 * count), layout="constrained")[
            1
        ]
    panels = list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) != count:
        raise HDSAError(f"axes must be {count} Axes, but there are {len(panels)}.")
    _draw_objective(panels[0], rows)
    for index, (panel, limit) in enumerate(zip(panels[1:], limits)):
        panel.plot([row.limits[index] for row in rows[:-1]], "o", color="C0")
        panel.plot([len(rows) - 1], [limit.predicted], "s", color="C1", fillstyle="none")
        for bound in filter(math.isfinite, (limit.lower, limit.upper)):
            panel.axhline(bound, color="C3", linestyle="--")
        panel.set_ylabel(f"limit {index}")
    panels[-1].set_xticks(range(len(rows)), [row.name for row in rows])
    panels[-1].set_xlabel("run")
    return panels


def _draw_objective(panel: "Axes", rows: Sequence[Row]) -> None:
    runs = list(enumerate(rows[:-1]))
    for label, marker, is_estimated in (("measured", "o", False), ("estimated", "D", True)):
        own = [
            (i, r.objective) for i, r in runs if not r.failure and r.is_estimated == is_estimated
        ]
        if own:
            panel.plot(*np.transpose(own), marker, color="C0", label=label, zorder=3)
    known = [(index, *row.prediction) for index, row in enumerate(rows) if row.prediction]
    places, values, lows, highs = np.transpose(known)
    spans = np.maximum([values - lows, highs - values], 0)
    panel.errorbar(places, values, spans, fmt="sC1", fillstyle="none", capsize=4, label="predicted")
    for order, index in enumerate(index for index, row in runs if row.failure):
        panel.axvline(index, color="C3", linestyle=":", label=None if order else "failed")
    panel.set_ylabel("objective")
    panel.legend()
