"""Output that holds several fields or times, and the choice among them."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
from firedrake import Function

from ..errors import HDSAError
from ..fields.data import Name, Time
from .samples import Samples, fits

# For each axis, the names that can mean nothing else, and then those that may also be a field.
_PLAIN = r"{0}|{0}[_ -]?coord\w*|(points|coord\w*?)[:_ ]?[{0}{1}]"
_AXES = [
    (_PLAIN.format("x", 0), r"(x|lon|longitude|nav_lon|easting)([ctuhq]|[_ -].*)?"),
    (_PLAIN.format("y", 1), r"(y|lat|latitude|nav_lat|northing)([ctvhq]|[_ -].*)?"),
    (_PLAIN.format("z", 2), r"(z|depth|height)([ctw]|[_ -].*)?"),
]
TIME_TOLERANCES = 1e-5, 1e-2  # of a time, as six digits leave it, and of the step to the next one


def bare(name: object) -> str:
    """Without a comment's mark before it, or a unit after it."""
    return re.sub(r"^[#%'\s]+|\s*(\(.*\)|\[.*\])?\s*$", "", str(name))


def axis_of(name: object, *, plain: bool = False) -> int | None:
    """The coordinate that a column's or a variable's name stands for: 0, 1 or 2."""
    forms = ("|".join(both[: 2 - plain]) for both in _AXES)
    return next((i for i, form in enumerate(forms) if re.fullmatch(form, bare(name).lower())), None)


def is_time(name: object) -> bool:
    return bool(re.fullmatch(r"t|(?i:(.*[_ -])?times?(\W.*|_.*)?)", bare(name)))


class StoredField(NamedTuple):
    components: int
    load: Callable[[], Samples | Function]
    needs_name: bool = False  # as for the numbers of a table's nodes, which are seldom the state


@dataclass(frozen=True)
class Source:
    """``fields`` gives what is stored at the time with that index. ``times`` may be empty."""

    label: str
    times: Sequence
    fields: Callable[[int], Mapping[str, StoredField]]
    mixed: Mapping[str, list[str]] = field(default_factory=dict)  # the fields of mixed Functions
    is_whole: bool = False  # whether it is known to be all that the run has written

    def step(self, time: Time) -> int:
        is_last = isinstance(time, str) and time == "last"
        if is_last and not (len(self.times) or self.is_whole):
            raise HDSAError(
                f"{self.label} has no times, so it cannot be told from an earlier state: "
                "pyvista.read gives the first. Pass the whole result's path, or leave time out."
            )
        if is_last or (time is None and len(self.times) <= 1):
            return max(len(self.times) - 1, 0)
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
            repr(name) + (f" ({stored.components} components)" if stored.components > 1 else "")
            for name, stored in fields.items()
        ]
        times = [f"{t:.12g}" if isinstance(t, numbers.Real) else str(t) for t in self.times]
        if len(times) > 12:
            times[6:-3] = [f"… {len(times) - 9} more …"]
        text = f"the fields {', '.join(names)}" if names else "no field"
        return f"{text}, at the times {', '.join(times)}" if times else text

    def load(self, name: Name, step: int, shape: tuple[int, ...]) -> Samples | Function:
        """The field ``name``, or else the only one whose values can have that ``shape``."""
        fields = self.fields(step)
        if name is None:
            names = [k for k, f in fields.items() if fits(f.components, shape) and not f.needs_name]
            cause = f"{'several fields' if names else 'no field'} of the shape {shape}"
            names = names if len(names) == 1 else []
        else:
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
        if len(parts) == 1:
            return parts[0]
        samples = [part for part in parts if not isinstance(part, Function)]
        if len(samples) < len(parts) or len({len(part.values) for part in samples}) > 1:
            raise HDSAError(
                f"{', '.join(names)} in {self.label} are not at the same points, so they cannot be "
                "one vector. Read each by itself, and interpolate as_vector of them."
            )
        return replace(samples[0], values=np.hstack([part.values for part in samples]))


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
    return [int(step) for step in np.flatnonzero(gaps <= min([reach, *gaps]))[-1:]]
