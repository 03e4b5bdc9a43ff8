"""Replay and differentiate a user's tape without writing to it. Only this layer knows blocks.

It offers `unwrap`, for the kinds of functional; `Model`, the recorded computation cut at the state;
`Point`, its replay at one control; `Derivatives` of J(S̃(z) + shift, z) there; the two checks; and
`as_reduced_functional`, the way back to pyadjoint. The other modules are its own: see
docs/architecture.md.
"""

from .cut import State
from .derivatives import Derivatives, Partials
from .functional import as_reduced_functional
from .model import Model, Point
from .replay import Outcome, check_replay
from .taylor import check_derivatives
from .wrappers import unwrap

__all__ = [
    "Derivatives",
    "Model",
    "Outcome",
    "Partials",
    "Point",
    "State",
    "as_reduced_functional",
    "check_derivatives",
    "check_replay",
    "unwrap",
]
