"""A call's arguments, checked once at the door."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._errors import ModelError, brief, check_choice, check_number, check_whole
from .._files import PathLike
from .._model.checks import check_flag, number_array
from .._program.code import PRECISIONS

if TYPE_CHECKING:
    import distributed

BACKENDS = ("auto", "cpu", "cuda")
MAX_EVENTS = 1e9

Observables = str | Sequence[str] | Mapping[str, str]


@dataclass(frozen=True)
class Hardware:
    """Where paths run. Nothing here changes a path, so a checkpoint does not record it."""

    backend: str = "auto"
    threads: int | None = None
    team_width: int | None = None
    client: "distributed.Client | None" = None

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)
        if self.threads is not None:
            check_whole("`threads`", self.threads, 1, 4096)
        if self.team_width is not None:
            check_choice("team_width", str(self.team_width), ("1", "2", "4", "8", "16", "32"))


@dataclass(frozen=True, eq=False)
class Setup:
    """What decides the paths, beside the model and the method. The model itself checks the values."""

    parameters: object = None
    start: object = None
    seed: int | None = None
    precision: str = "double"
    max_events: float = MAX_EVENTS
    baseline: object = None

    def __post_init__(self) -> None:
        if self.seed is not None:
            check_whole("`seed`", self.seed, 0, 2**64 - 1)
        check_choice("precision", self.precision, PRECISIONS)
        check_number("`max_events`", self.max_events, positive=True)

    def drawn_seed(self) -> int:
        return secrets.randbits(52) if self.seed is None else int(self.seed)


@dataclass(frozen=True, eq=False)
class Output:
    """What a run of `simulate` or `summarize` keeps, and where."""

    observe: Observables | None = None
    only_observed: bool = False
    levels: np.ndarray | None = None  # of the quantiles among the statistics; None keeps the paths themselves
    out: PathLike | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        if check_flag("only_observed", self.only_observed) and not named_expressions(self.observe):
            raise ModelError("`only_observed` would keep nothing. Name what to keep in `observe`.")


def named_expressions(observe: Observables | None) -> dict[str, str]:
    """One expression, a list of them, or a mapping from names to them."""
    if isinstance(observe, Mapping):
        return {str(name): text for name, text in observe.items()}
    texts = [] if observe is None else list(observe) if isinstance(observe, list | tuple) else [observe]
    named = {str(text): text for text in texts}
    if len(named) < len(texts):
        raise ModelError("An observable is listed twice. Keep one.")
    return named  # type: ignore[return-value]  # the parser refuses what is not text


def check_levels(quantiles: object) -> np.ndarray:
    levels = np.atleast_1d(number_array("`quantiles`", () if quantiles is None else quantiles))
    if levels.ndim != 1 or ((levels < 0) | (levels > 1)).any():
        raise ModelError(f"`quantiles` must lie between 0 and 1, as in [0.05, 0.5, 0.95]; found {brief(quantiles)}.")
    return np.unique(levels)
