"""What a method is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..exact.algorithm import ExactAlgorithm
from ..machinery import Machinery
from ..rates import Rates
from ..time.watching import Watcher


@dataclass(frozen=True)
class Method:
    name: str
    description: str
    order: int  # its bias falls as this power of the step; 0 if it takes no steps
    build: Callable[[Rates, Watcher, Sequence[ExactAlgorithm]], Machinery]  # the algorithms are the back end's
    reads_tables: bool = False  # whether `build` honours `Request.tabled`

    @property
    def is_exact(self) -> bool:
        return self.order == 0
