"""The times at which the objective reads the state, and a run's other times between those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import HDSAError
from .states import StateShape

INTERPOLATION_POINTS = 4  # a cubic, since the state changes far more than the discrepancy does
# Two times are one if they differ by less than both of these:
TIME_ROUND_OFF = 1e-5  # of the time, as when it is written with six digits
SAME_TIME_SHARE = 1e-2  # of the shortest step


def rising_times(given: ArrayLike, name: str) -> np.ndarray:
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    is_list = times.ndim == 1 and times.size and np.isfinite(times).all()
    if not (is_list and (np.diff(times) > 0).all()):
        raise HDSAError(f"{name} must be a list of rising numbers, but it is {given!r:.80}.")
    return times


class Series(NamedTuple):
    """One field of the state: its index in the layout at each reading, and the readings' times."""

    fields: list[int]
    times: np.ndarray

    def weights(self, time: float, points: int = INTERPOLATION_POINTS) -> dict[int, float]:
        """Lagrange's, on the nearest readings. There are none beyond the first and the last."""
        times = self.times
        gaps = np.abs(times - time)
        shortest = np.diff(times).min(initial=np.inf)
        if gaps.min() <= min(TIME_ROUND_OFF * np.abs(times).max(), SAME_TIME_SHARE * shortest):
            return {self.fields[gaps.argmin()]: 1.0}
        if not times[0] < time < times[-1]:
            return {}
        first = max(0, min(int(np.searchsorted(times, time)) - points // 2, len(times) - points))
        near = range(first, min(first + points, len(times)))
        return {
            self.fields[i]: float(
                np.prod([(time - times[j]) / (times[i] - times[j]) for j in near if j != i])
            )
            for i in near
        }


def all_series(shape: StateShape, given: ArrayLike | None) -> dict[int, Series]:
    """By their first fields. ``given`` are the user's ``times``. Without them, steps count."""
    times = None if given is None else rising_times(given, "times")
    items = shape.items(are_steps=times is not None and len(times) > 1)
    longest = max(map(len, items))
    fields: list[list[int]] = [[] for _ in shape.layout.spaces]
    for index, field in enumerate(shape.layout.fields):
        fields[field.entry].append(index)
    found = {}
    for number, entries in enumerate(items):
        own = np.arange(len(entries), dtype=float)
        if times is not None and (len(entries) > 1 or longest == 1):
            has_initial = len(items) == len(shape.readings) and shape.readings[number].has_initial
            own = _fitting(times, len(entries), has_initial)
        for indices in zip(*(fields[entry] for entry in entries)):
            found[indices[0]] = Series(list(indices), own)
    return found


def _fitting(times: np.ndarray, count: int, has_initial: bool) -> np.ndarray:
    if len(times) != count and not (has_initial and len(times) == count + 1):
        raise HDSAError(
            f"times has {len(times)} number(s), but the objective reads the state at {count} "
            "time(s). Give the cheap model's time at each of those readings."
        )
    return times[-count:]


def require_overlap(series: Sequence[Series], times: Sequence[float]) -> None:
    """Refuse a run whose ``times`` mostly lie beyond the cheap model's."""
    longest = max(series, key=lambda item: len(item.times))
    inside = sum(bool(longest.weights(time)) for time in times)
    if not inside or (len(longest.times) > 1 and 2 * inside < len(times)):
        raise HDSAError(
            f"Only {inside} of its {len(times)} times lie where the objective reads the cheap "
            f"state, from {longest.times[0]:.6g} to {longest.times[-1]:.6g}. Check their units and "
            "origin, and leave out the times beyond."
        )
