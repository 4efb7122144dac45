"""Binomial draws of a small mean, by inversion from the upper tail, where a tiny chance keeps its relative accuracy.

The search runs in single precision, on twice the lanes a register. Where its rounding could have changed the answer,
which is once in some 10,000 draws, it gives up, and `careful_search` repeats it in the run's own precision.
"""

from typing import Any

from .._program.sampling import INVERSION_TERMS
from .bridge import traced
from .elementary import exp_and_expm1, expm1_over_x, fma
from .generator import mix, uniform
from .lanes import DOUBLE, INT, local, repeat_while
from .vectors import any_lane, is_within, least_positive, minimum, where

_UNROLLED = 4


@traced
def search_start(mean: Any, exposure: Any, u: Any) -> Any:
    """Return P(0), P(> 0) − u, and the two numbers for which P(k) / P(k − 1) = rise / k + fall."""
    none, minus_some = exp_and_expm1(-mean)
    growth = expm1_over_x(exposure)
    return none, -minus_some - u, (mean + exposure) * growth, -exposure * growth


@traced
def quick_search(f: Any, mean: Any, mass: Any, gap: Any, rise: Any, fall: Any) -> Any:
    """Return the successes, or −1 where they are in doubt. `gap` is the tail beyond them, less the uniform."""
    state, term, reciprocals = local(f.builder, mass.element, mass.width, 4), local(f.builder, INT, 1), f.reciprocals
    masses, gaps, successes, nearest = (state + k * mass.width for k in range(4))
    # A term gains about 3 roundings of 6e-8 on the last, and P(0) has 2 for each unit of the mean. With that margin
    # added, a gap is in doubt if it lies between 0 and twice the margin.
    margin = fma(mean, 1e-6, 4e-6) * minimum(mean, 1)
    gap = gap + margin if f.real_element == DOUBLE else gap
    masses[0], gaps[0], successes[0], nearest[0], term[0] = mass, gap, 0, gap, 1
    with repeat_while(f.builder, lambda: any_lane(gaps[0] > 0) & (term[0] <= INVERSION_TERMS)):
        for k in range(_UNROLLED):
            successes[0] = where(gaps[0] > 0, successes[0] + 1, successes[0])
            masses[0] = masses[0] * fma(rise, reciprocals[term[0] + k], fall)
            gaps[0] = gaps[0] - masses[0]
            nearest[0] = least_positive(nearest[0], gaps[0])
        masses[0] = where(gaps[0] > 0, masses[0], 0)  # a finished lane's terms would decay to slow subnormals
        term[0] = term[0] + _UNROLLED
    doubtful = gaps[0] > 0
    if f.real_element == DOUBLE:
        doubtful = doubtful | is_within(nearest[0], margin * 2)
    return where(doubtful, -1, successes[0])


@traced
def careful_search(f: Any, trials: Any, exposure: Any, word: Any, wanted: Any) -> Any:
    """The sampler as `kernels/binomial.cuh` has it. A search that rounding takes out of range starts again."""
    state, words, term = (
        local(f.builder, trials.element, trials.width, 4),
        local(f.builder, INT, trials.width),
        local(f.builder, INT, 1),
    )
    masses, gaps, successes, results = (state + k * trials.width for k in range(4))
    words[0], results[0] = word, where(wanted, -1, trials.like(0))
    with repeat_while(f.builder, lambda: any_lane(results[0] < 0)):
        masses[0], gap, rise, fall = search_start(trials * exposure, exposure, uniform(f, words[0]))
        gaps[0], successes[0], term[0] = where(results[0] < 0, gap, 0), 0, 1
        with repeat_while(f.builder, lambda: any_lane(gaps[0] > 0) & (term[0] <= INVERSION_TERMS)):
            successes[0] = where(gaps[0] > 0, successes[0] + 1, successes[0])
            masses[0] = where(gaps[0] > 0, masses[0] * (rise / term[0] + fall), 0)
            gaps[0] = gaps[0] - masses[0]
            term[0] = term[0] + 1
        results[0] = where((results[0] < 0) & (gaps[0] <= 0) & (successes[0] <= trials), successes[0], results[0])
        words[0] = mix(words[0])
    return results[0]
