"""Binomial draws of a small mean, by inversion from the upper tail, where a tiny chance keeps its relative accuracy.

The search runs in single precision, on twice the lanes a register. Where its rounding could have changed the answer,
which is once in some 10,000 draws, it gives up, and `careful_search` repeats it in the run's own precision.
"""

from typing import Any

from ..._program.sampling import INVERSION_TERMS
from ..simd.elementary import exp_and_expm1, expm1_over_x, fma
from ..simd.flow import Variable, local, loop, repeat_while, traced
from ..simd.lanes import DOUBLE, FLOAT, INT, INT32
from ..simd.vectors import any_lane, any_negative, is_within, joined_lanes, least_positive, minimum, where
from .generator import mix, uniform


@traced
def search_start(mean: Any, exposure: Any, u: Any) -> Any:
    """Return P(0), u − P(> 0), and the two numbers for which P(k) / P(k − 1) = rise / k − odds."""
    none, minus_some = exp_and_expm1(-mean)
    growth = expm1_over_x(exposure)
    return none, minus_some + u, (mean + exposure) * growth, exposure * growth


@traced
def quick_search(f: Any, mean: Any, mass: Any, shortfall: Any, rise: Any, odds: Any) -> Any:
    """Return the successes, with the sign bit set where they are in doubt. Only double precision reads `mean`.

    `shortfall` is the uniform less the tail beyond a count, so the successes are the number of shortfalls below 0.
    """
    state, term, half = local(f.builder, FLOAT, mass.width, 3), local(f.builder, INT, 1), mass.width // 2
    reciprocals = f.reciprocals.at_width(half)  # each fills a register: LLVM would broadcast it with a shuffle
    masses, shortfalls, nearest = (state + k * mass.width for k in range(3))
    # A term gains about 3 roundings of 6e-8 on the last, and P(0) has 2 for each unit of the mean. With that margin
    # added, a shortfall is in doubt if it lies between 0 and twice the margin.
    margin = fma(mean, 1e-6, 4e-6) * minimum(mean, 1)
    shortfall = shortfall + margin if f.real_element == DOUBLE else shortfall
    masses[0], shortfalls[0], nearest[0], term[0] = mass, shortfall, shortfall, 1
    successes = Variable(mass.view(INT32).like(0))

    def four_terms() -> None:
        first = latest = shortfalls[0]
        for k in range(4):
            successes.set(successes.value + (latest.view(INT32) >> 31))  # a sum is never −0, so its sign bit tells
            masses[0] = masses[0] * fma(rise, joined_lanes([reciprocals[(term[0] + k) * half]] * 2), -odds)
            if k == 3:  # a finished lane's terms would decay to slow subnormals
                masses[0] = where(first < 0, masses[0], 0)
            latest = latest + masses[0]
            nearest[0] = least_positive(nearest[0], latest)
        shortfalls[0], term[0] = latest, term[0] + 4

    # The terms that a vector like its first lane would need are summed unasked: a mispredicted exit costs more.
    with loop(0, fma(rise.lane(0), 0.33, 1.7).to(INT)):
        four_terms()
    with repeat_while(f.builder, lambda: any_negative(shortfalls[0]) & (term[0] <= INVERSION_TERMS)):
        four_terms()
    doubt = where(is_within(nearest[0], margin * 2), -1, shortfalls[0]) if f.real_element == DOUBLE else shortfalls[0]
    return doubt.call("llvm.copysign.{}", successes.value.to(FLOAT), doubt)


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
