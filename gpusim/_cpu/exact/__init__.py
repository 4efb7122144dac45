"""The loops of the exact algorithms. To add one, write its file and put it in this list."""

from .cells import CellLoop
from .common import ExactLoop
from .delayed import DelayedLoop
from .direct import DirectLoop
from .graph import GraphLoop
from .tabled import RejectionLoop

EXACT_LOOPS: list[ExactLoop] = [DelayedLoop(), DirectLoop(), CellLoop(), GraphLoop(), RejectionLoop()]
