"""The fast engine: the tape's steps, differentiated twice. The core works without this folder.

fast       Sweeps over the steps, as `model.protocol` asks
read       Turns the tape's blocks into steps
steps      Each kind of step, with its derivatives
solve      The step that solves an equation
memory     Keeps operators and values within a budget
audit      Looks for what the tape has recorded unfaithfully
internals  The private names of Firedrake and pyadjoint that all these use
"""

from .audit.structure import audit, is_whole
from .fast import FastEngine
from .memory.cache import default_budget
from .read.dataflow import DataFlow

__all__ = ["DataFlow", "FastEngine", "audit", "default_budget", "is_whole"]
