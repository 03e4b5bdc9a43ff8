"""What the user is told of the terms that the cheap equation lacks."""

from dataclasses import dataclass

from firedrake import Function


@dataclass(frozen=True)
class MissingTerm:
    """One term that was added to the left of the cheap equation F = 0.

    Attributes
    ----------
    names
        Its name. If there are several, the runs cannot tell those terms apart, and the first one
        only stands in for them all.
    share
        The size of its effect on the state, over the discrepancy's. Terms that partly cancel have
        shares that sum to more than one.
    coefficient
        That of the first name, constant on each cell. It is a vector if the term has several parts.
    """

    names: tuple[str, ...]
    share: float
    coefficient: Function

    def __str__(self) -> str:
        doubt = ", which the runs cannot tell apart" * (len(self.names) > 1)
        return f"{self.share:.0%} {' or '.join(self.names)}{doubt}"


@dataclass(frozen=True)
class MissingTerms:
    """Whether terms were added to the cheap equation, and which.

    Attributes
    ----------
    reason
        Why they were used or not, as a sentence.
    found
        A `MissingTerm` for each, the largest first. It is empty if none was used.
    """

    reason: str
    found: tuple[MissingTerm, ...] = ()

    def __str__(self) -> str:
        verdict = "Used." if self.found else "Not used."
        return "\n           ".join([f"terms      {verdict} {self.reason}", *map(str, self.found)])
