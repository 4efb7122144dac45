"""Binomial draws of a small mean, by inversion from the upper tail, where a tiny chance keeps its relative accuracy.

The search runs in single precision, on twice the lanes a register. Where its rounding could have changed the answer,
which is once in some 10,000 draws, it gives up, and `careful_search` repeats it in the run's own precision.
"""

from typing import Any

from .._program.sampling import INVERSION_TERMS
from .bridge import traced
from .elementary import exp_and_expm1, expm1_over_x, fma
from .generator import mix, uniform
from .lanes import DOUBLE, FLOAT, INT, INT32, local, repeat_while
from .vectors import any_lane, is_within, least_positive, minimum, where, xor3


@traced
def search_start(mean: Any, exposure: Any, u: Any) -> Any:
    """Return P(0), u − P(> 0), and the two numbers for which P(k) / P(k − 1) = rise / k − odds."""
    none, minus_some = exp_and_expm1(-mean)
    growth = expm1_over_x(exposure)
    return none, minus_some + u, (mean + exposure) * growth, exposure * growth


@traced
def quick_search(f: Any, mean: Any, mass: Any, shortfall: Any, rise: Any, odds: Any) -> Any:
    """Return the successes, or −1 where they are in doubt. `shortfall` is the uniform less the tail beyond them.

    They are the number of shortfalls below 0. Shortfalls only rise, so that count's lowest bit is the parity of all the
    signs, its next is the parity of every second one, and only every fourth needs a comparison. A sum is never −0.
    """
    state, term, reciprocals = local(f.builder, FLOAT, mass.width, 6), local(f.builder, INT, 1), f.reciprocals
    masses, shortfalls, fours, nearest, *signs = (state + k * mass.width for k in range(6))
    # A term gains about 3 roundings of 6e-8 on the last, and P(0) has 2 for each unit of the mean. With that margin
    # added, a shortfall is in doubt if it lies between 0 and twice the margin.
    margin = fma(mean, 1e-6, 4e-6) * minimum(mean, 1)
    shortfall = shortfall + margin if f.real_element == DOUBLE else shortfall
    masses[0], shortfalls[0], nearest[0], term[0] = mass, shortfall, shortfall, 1
    fours[0] = signs[0][0] = signs[1][0] = 0
    with repeat_while(f.builder, lambda: (any_lane(shortfalls[0] < 0) | (term[0] == 1)) & (term[0] <= INVERSION_TERMS)):
        found = [shortfalls[0]]
        for k in range(4):
            masses[0] = masses[0] * fma(rise, reciprocals[term[0] + k], -odds)
            if k == 3:  # a finished lane's terms would decay to slow subnormals
                masses[0] = where(found[0] < 0, masses[0], 0)
            found.append(found[-1] + masses[0])
            nearest[0] = least_positive(nearest[0], found[-1])
        for k, sign in enumerate(signs):
            sign[0] = xor3(*(value.view(INT32) for value in (sign[0], found[k], found[k + 2]))).view(FLOAT)
        fours[0] = where(found[3] < 0, fours[0] + 4, fours[0])
        shortfalls[0], term[0] = found[4], term[0] + 4
    even, odd = (sign[0].view(INT32) for sign in signs)
    successes = fours[0] + (((even ^ odd) >> 31) | ((odd >> 30) & 2)).to(FLOAT)
    doubtful = shortfalls[0] < 0
    if f.real_element == DOUBLE:
        doubtful = doubtful | is_within(nearest[0], margin * 2)
    return where(doubtful, -1, successes)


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
        masses[0], shortfall, rise, odds = search_start(trials * exposure, exposure, uniform(f, words[0]))
        gaps[0], successes[0], term[0] = where(results[0] < 0, -shortfall, 0), 0, 1
        with repeat_while(f.builder, lambda: any_lane(gaps[0] > 0) & (term[0] <= INVERSION_TERMS)):
            successes[0] = where(gaps[0] > 0, successes[0] + 1, successes[0])
            masses[0] = where(gaps[0] > 0, masses[0] * (rise / term[0] - odds), 0)
            gaps[0] = gaps[0] - masses[0]
            term[0] = term[0] + 1
        results[0] = where((results[0] < 0) & (gaps[0] <= 0) & (successes[0] <= trials), successes[0], results[0])
        words[0] = mix(words[0])
    return results[0]
