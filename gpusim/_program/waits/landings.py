"""Where steps land for the sake of waits, and how long those can be.

Those who enter at one instant, at the start or by a timed event, also leave a fixed delay at one instant. So a step
lands there, and the step before it is a sliver, whose slot holds just that cohort.
"""

import numpy as np

from ..._expressions import ZERO, Node, Op, contains, node, species
from ..._expressions.distributions import DISTRIBUTIONS
from ..._expressions.survival import WaitLaw
from ..._model.inputs.dates import TIME_ROUNDING
from ..._model.stored_clocks import part_of
from ..._model.sweep import OWN_TIME, STATE
from ..._model.waits import Wait
from ..rates import Rates
from ..time.timeline import END_OF_TIME, Mesh
from ..time.triggers import is_scheduled, times_of

_MOST_LANDINGS = 2048  # the earliest. Any more leave within their step, and their error is of first order.
_MOST_LENGTHS = 512  # of one delay, over a sweep and the cells. So many different ones average their errors out.
_SLIVER = 1e-7  # of the run


def _lengths(rates: Rates, law: WaitLaw) -> np.ndarray:
    """Those that a wait has with a chance above 0, if they are few and known."""
    lowering = rates.lowering
    roots = [law.shift, *(root for term in law.terms for root in (term.scale, *term.arguments))]
    if not all(map(rates.network.is_settled_at_the_start, roots)):
        return np.empty(0)
    lengths = lowering.values([law.shift])
    for scale, name, arguments in law.terms:
        if not DISTRIBUTIONS[name].is_whole:
            return np.empty(0)
        highest = np.nan_to_num(lowering.values([DISTRIBUTIONS[name].tails(*arguments)[1]]).max())
        wholes, scales = np.arange(min(highest + 1, _MOST_LENGTHS + 1)), np.unique(lowering.values([scale]))
        lengths = np.add.outer(np.unique(lengths)[: _MOST_LENGTHS + 1], np.outer(scales[: _MOST_LENGTHS + 1], wholes))
    lengths = np.unique(lengths)
    return lengths[(lengths > 0) & (lengths < np.inf)] if len(lengths) <= _MOST_LENGTHS else np.empty(0)


def _cohorts(rates: Rates, name: str) -> np.ndarray:
    """The instants, known in advance, at which several may enter a species together."""
    lowering, sweep = rates.lowering, rates.lowering.sweep
    is_drawn = contains(rates.network.initial[name], Op.DRAW)
    instants = [np.array([sweep.begin] * bool(is_drawn or rates.first_counts[name].any()))]
    if OWN_TIME in sweep.rows:
        instants = [np.unique(sweep.rows[OWN_TIME].array)[:_MOST_LENGTHS]]
    for event in rates.network.events:
        if species(name) in event.assignments and is_scheduled(lowering, event):
            instants.append(times_of(lowering, event))
    return np.concatenate(instants)


def _stored_instants(rates: Rates, wait: Wait) -> tuple[np.ndarray, float]:
    """Those of a start's clocks at which several are due together in each path, and the last time that any is due."""
    sweep = rates.lowering.sweep
    clocks = sweep.rows.get(STATE + wait.key)
    if clocks is None:
        return np.empty(0), sweep.begin
    due, span, count = (part_of(clocks, part) for part in ("due", "span", "count"))
    is_sharp = (count > 0) & (span <= 4 * _SLIVER * np.abs(due) + 1e-300)
    instants, entries = np.unique(due[is_sharp], return_counts=True)
    is_a_cohort = (entries > 1) | np.isin(instants, due[is_sharp & (count > 1)])
    return instants[is_a_cohort], float(due[count > 0].max(initial=sweep.begin))


def _longest(rates: Rates, law: WaitLaw) -> float:
    """Half as much again as its far tail, which is where a large population's last one comes."""
    longest: Node = law.shift
    for scale, name, arguments in law.terms:
        longest += scale * DISTRIBUTIONS[name].tails(*arguments)[1] * (1 if name in ("Table", "Uniform") else 1.5)
    if contains(longest, Op.SPECIES, Op.TIME):
        return 0.0
    return float(np.nan_to_num(rates.lowering.values([node(Op.MAX, longest, ZERO)]).max(), posinf=END_OF_TIME))


def find_mesh(rates: Rates, laws: dict[str, WaitLaw]) -> Mesh:
    """`laws` are by the wait's key."""
    network, begin, horizon = rates.network, rates.lowering.sweep.begin, rates.lowering.request.horizon
    lengths = {key: _lengths(rates, law) for key, law in laws.items()}
    stored = {wait.key: _stored_instants(rates, wait) for wait in network.waits}
    entering = {name: _cohorts(rates, name) for name in network.waiting}
    leaving, landings = {key: instants for key, (instants, _) in stored.items()}, np.empty(0)
    while len(landings) < _MOST_LANDINGS and any(map(len, [*entering.values(), *leaving.values()])):
        following = {name: np.empty(0) for name in entering}
        for wait in network.waits:  # a cohort that leaves one species enters the next together
            instants = np.append(np.add.outer(entering[wait.source], lengths[wait.key]), leaving.get(wait.key, []))
            instants = np.unique(instants[instants > begin])[:_MOST_LANDINGS]
            landings = np.union1d(landings, instants)
            for name in following.keys() & {name for arm in wait.arms for name in arm.made}:
                following[name] = np.union1d(following[name], instants[instants <= horizon])
        entering, leaving = following, {}
    landings = landings[:_MOST_LANDINGS]
    sliver = max(_SLIVER * (horizon - begin), 1e3 * TIME_ROUNDING * max(abs(begin), abs(horizon)))
    longest = {key: _longest(rates, law) for key, law in laws.items()}
    visited = tuple(
        longest[wait.key] for wait in network.waits if laws[wait.key].terms or network.can_take(wait.source)
    )
    furthest = max([*longest.values(), *(last - begin for _, last in stored.values())])
    return Mesh(np.union1d(landings, landings - sliver), furthest, visited, rates.lowering.request.keeps_state)
