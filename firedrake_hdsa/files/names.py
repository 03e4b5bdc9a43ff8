"""What the name of a column or a variable says: a coordinate, the time, or a field at a time."""

import re

# For each axis, the names that can mean nothing else, and then those that may also be a field.
_PLAIN = r"{0}|{0}[_ -]?coord\w*|(points|coord\w*?|position|centroid)[:_ \[]?[{0}{1}]\]?"
# What may follow an axis: a staggered grid's mark, a unit, or a word for a place.
_PLACE = (
    r"([ctuvwhq]|[_ -]([tuvwf]|rho|psi|[mck]?m|deg\w*|axis|loc\w*|pos\w*|cent\w*|nodes?|cells?"
    r"|grid))?"
)
_AXES = [
    (_PLAIN.format("x", 0), rf"(x|lon|longitude|nav_lon|easting){_PLACE}"),
    (_PLAIN.format("y", 1), rf"(y|lat|latitude|nav_lat|northing){_PLACE}"),
    (_PLAIN.format("z", 2), rf"(z|depth|height){_PLACE}"),
]
_NUMBER = r"[+-]?[\d.]+(?:[eE][+-]?\d+)?"
_TIMED = (
    rf"(.* @ .*?)(?:\d+: )?\bt=({_NUMBER})(?: s)?(.*)",  # COMSOL's
    rf"(.*)\[\d+\] - ({_NUMBER})()",  # meshio's, for MED
)


def bare(name: object) -> str:
    """Without a comment's mark before it, or a unit after it."""
    return re.sub(r"^[#%'\s]+|\s*(\(.*\)|\[(?![XYZ]\]).*\]|(?<= )\[.\])?\s*$", "", str(name))


def axis_of(name: object, *, plain: bool = False) -> int | None:
    """The coordinate that the whole of a name stands for: 0, 1 or 2."""
    forms = ("|".join(both[: 2 - plain]) for both in _AXES)
    return next((i for i, form in enumerate(forms) if re.fullmatch(form, bare(name).lower())), None)


def is_time(name: object) -> bool:
    return bool(re.fullmatch(r"t|(?i:(.*[_ -])?times?(\W.*|_.*)?)", bare(name)))


def timed_name(name: str) -> tuple[str, float] | None:
    """The field and the time, if ``name`` holds both."""
    for form in _TIMED:
        if parts := re.fullmatch(form, name):
            return (parts[1] + parts[3].lstrip(", ")).rstrip("@, "), float(parts[2])
    return None
