"""What a method is."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._model.cells.matrices import Matrix
from ..code import Routine, Row
from ..exact.channels import Channel, Graph
from ..exact.factor_tree import FactorTree
from ..rates import Rates
from ..time.watching import Watcher


@dataclass(frozen=True)
class Machinery:
    """What a method adds to the routines that all share."""

    engine: str
    routines: dict[str, Routine]
    links: list[Matrix]  # of each mobility
    exact_steps: bool = False  # whether a step of any length has no bias
    channels: tuple[Channel, ...] = ()
    graph: Graph | None = None
    tree: FactorTree | None = None


@dataclass(frozen=True)
class Method:
    name: str
    description: str
    order: int  # its bias falls as this power of the step; 0 if it takes no steps
    build: Callable[[Rates, Watcher, list[Row | None]], Machinery]  # the rows are any tallies of `audit.py`
    reads_tables: bool = False  # whether `build` honours `Request.tabled`

    @property
    def is_exact(self) -> bool:
        return self.order == 0
