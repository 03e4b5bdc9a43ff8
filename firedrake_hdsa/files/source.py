"""The one result of every reader, and the choice among its fields and times."""

import numbers
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name, Time
from .components import arranged, fits, places_of
from .extras import require
from .names import bare, timed_name
from .samples import Samples

TIME_TOLERANCES = 1e-5, 1e-2  # of a time, as six digits leave it, and of the step to the next one


class StoredField(NamedTuple):
    """``load`` gives its points, any cells, and its values, with NaN for those that it lacks."""

    components: Sequence[str]  # their names, which may be empty
    load: Callable[[], Samples | Function]
    needs_name: bool = False  # as for the numbers of a table's nodes, which are seldom the state

    def fits(self, shape: tuple[int, ...]) -> bool:
        count = len(self.components)
        return (
            bool(places_of(self.components, shape))
            or fits(count, shape)
            or count == 3 * len(shape) == 6
        )

    def component(self, index: int) -> Samples:
        samples = cast(Samples, self.load())
        return replace(samples, values=samples.values[:, [index]])


class Loaded(NamedTuple):
    data: Samples | Function
    name: str  # with its components


@dataclass(frozen=True)
class Source:
    """``fields`` gives what is stored at the time with that index. ``times`` may be empty."""

    label: str
    times: Sequence
    fields: Callable[[int], Mapping[str, StoredField]]
    mixed: Mapping[str, list[str]] = field(default_factory=dict)  # the fields of mixed Functions
    is_whole: bool = False  # whether it is known to be all that the run has written
    modes: Collection = ()  # those ``times`` that are frequencies or buckling loads
    coordinates: Sequence[str] = ()  # their names, where columns or variables hold them

    def with_named_times(self, name: Name) -> "Source":
        """Some formats put the time into a field's name, unless the user has given all of that."""
        stored = {} if len(self.times) else self.fields(0)
        steps: dict[float, dict[str, StoredField]] = {}
        for key, item in stored.items():
            if (timed := timed_name(key)) and (name is None or bare(timed[0]) in str(name)):
                steps.setdefault(timed[1], {})[timed[0]] = item
        if not steps or any(timed_name(key) and key in str(name) for key in stored):
            return self
        times = sorted(steps)
        constant = {key: item for key, item in stored.items() if not timed_name(key)}
        return replace(self, times=times, fields=lambda step: constant | steps[times[step]])

    def in_order(self) -> list[int]:
        """The steps that are states, from the earliest to the latest."""
        steps = [step for step, time in enumerate(self.times) if time not in self.modes]
        moments = _moments([self.times[step] for step in steps])
        if moments is None or len(set(moments)) < len(steps) or (self.modes and not steps):
            raise HDSAError(
                f"The times of {self.label} are not distinct numbers or dates of one reading, or "
                f"are modes, so they have no order. It holds {self.contents(-1)}. Pick one with "
                "time=."
            )
        return [steps[index] for index in np.argsort(moments)] or [0]

    def step(self, time: Time) -> int:
        is_last = isinstance(time, str) and time == "last"
        if is_last and not (len(self.times) or self.is_whole):
            raise HDSAError(
                f"{self.label} has no times, so it cannot be told from an earlier state: "
                "pyvista.read gives the first. Pass the whole result's path, or leave time out."
            )
        if is_last:
            return self.in_order()[-1]
        if time is None and len(self.times) <= 1:
            return 0
        steps = _steps_at(self.times, time)
        if len(steps) == 1:
            return steps[0]
        cause = "several times" if time is None else f"no single time {time!r}"
        raise HDSAError(
            f"{self.label} has {cause}. It holds {self.contents(-1)}. Pick one with "
            'as_function(V, data, time=...), where "last" will do too.'
        )

    def contents(self, step: int) -> str:
        fields = self.fields(step % (len(self.times) or 1))
        names = [
            repr(name)
            + (f" ({len(stored.components)} components)" if stored.components[1:] else "")
            for name, stored in fields.items()
        ]
        times = [f"{t:.12g}" if isinstance(t, numbers.Real) else str(t) for t in self.times]
        if len(times) > 12:
            times[6:-3] = [f"… {len(times) - 9} more …"]
        text = f"the fields {', '.join(names)}" if names else "no field"
        return f"{text}, at the times {', '.join(times)}" if times else text

    def load(self, name: Name, step: int, shape: tuple[int, ...]) -> Loaded:
        """The field ``name``, or else the only one whose values can have that ``shape``."""
        fields = dict(self.fields(step))
        if name is None:
            names = [
                key for key, item in fields.items() if item.fits(shape) and not item.needs_name
            ]
            cause = f"{'several fields' if names else 'no field'} of the shape {shape}"
            names = names if len(names) == 1 else []
        else:
            fields = _components(fields) | fields
            names = list(name) if isinstance(name, (list, tuple)) else [cast(str, name)]
            for index, wanted in enumerate(names):
                alike = [key for key in fields if bare(key) == wanted]
                names[index] = alike[0] if len(alike) == 1 and wanted not in fields else wanted
            cause = f"no field {next((key for key in names if key not in fields), '')!r}"
        if not names or any(key not in fields for key in names):
            raise HDSAError(
                f"{self.label} has {cause}. It holds {self.contents(step)}. Pick one with "
                "as_function(V, data, name=...), or list a name for each component. For a partial "
                "run, as_points takes the same."
            )
        parts = [fields[key].load() for key in names]
        samples = [part for part in parts if not isinstance(part, Function)]
        if parts[1:] and (len(samples) < len(parts) or len({len(s.values) for s in samples}) > 1):
            raise HDSAError(
                f"{', '.join(names)} in {self.label} are not at the same points, so they cannot be "
                "one vector. Read each by itself, and interpolate as_vector of them."
            )
        title = ", ".join(map(repr, names))
        if not samples:
            return Loaded(parts[0], title)
        values = np.hstack([part.values for part in samples])
        components = fields[names[0]].components
        if components[1:] and not parts[1:]:
            values = arranged(values, components, shape, f"{title} in {self.label}")
            title += f" ({', '.join(filter(None, components)) or f'{len(components)} components'})"
        return Loaded(replace(samples[0], values=values), title)


def _components(fields: Mapping[str, StoredField]) -> dict[str, StoredField]:
    """Each by itself: as U:0, as U:X, and by its own name unless another has that too."""
    found: dict[str, StoredField] = {}
    everyones = [own for item in fields.values() for own in item.components]
    for key, item in fields.items():
        for index, own in enumerate(item.components):
            names = [f"{key}:{index}", f"{key}:{own}", *[own] * (everyones.count(own) == 1)]
            found |= dict.fromkeys(names, StoredField([""], partial(item.component, index)))
    return found


def _moments(labels: Sequence) -> Sequence | None:
    """Numbers or dates. None for other text, or if days and months could give two orders."""
    if not any(isinstance(label, str) for label in labels):
        return labels
    pandas = require("pandas")
    with warnings.catch_warnings(action="ignore"):
        readings = [pandas.to_numeric(labels, "coerce"), pandas.to_datetime(labels, "coerce")]
        if not re.match(r"\d{4}", labels[0]):
            readings.append(pandas.to_datetime(labels, "coerce", dayfirst=True))
    valid = [moments for moments in readings if not pandas.isna(moments).any()]
    return list(valid[0]) if len({tuple(np.argsort(moments)) for moments in valid}) == 1 else None


def _steps_at(times: Sequence, time: Time) -> list[int]:
    if not all(isinstance(stored, numbers.Real) for stored in times):
        if isinstance(time, str):  # the start of a date
            start = re.escape(time.replace("T", " ")) + r"(?!\d)"
            return [i for i, t in enumerate(times) if re.match(start, str(t).replace("T", " "))]
        return [i for i, t in enumerate(times) if not isinstance(time, numbers.Real) and t == time]
    try:
        wanted = float(cast(float, time))
    except (TypeError, ValueError):
        return []
    gaps = np.abs(np.array(times, float) - wanted)
    # Two whole numbers that differ are two times, however large they are.
    spacing = np.diff(np.unique(times)).min(initial=50.0)
    reach = min(TIME_TOLERANCES[0] * abs(wanted) + 1e-14, TIME_TOLERANCES[1] * spacing)
    return [int(step) for step in np.flatnonzero(gaps <= min([reach, *gaps]))]
