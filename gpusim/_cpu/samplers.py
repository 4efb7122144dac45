"""Exact binomial draws for whole rows of lanes.

A draw is a pure function of its trials, its exposure and one word of the path's stream. So the lanes can be sorted by
the sampler that they need and packed side by side, and no lane waits for another's kind of work.
"""

import math
from typing import Any

from .._program.sampling import FAIR_UP_TO, FLIP_ABOVE, INVERSION_BELOW, INVERSION_TERMS
from .bridge import traced
from .elementary import absolute, exp_and_expm1, expm1_near_zero, floor, fma, horner, log, log1p, sqrt
from .frame import QUEUE, QUEUE_STRIDE
from .generator import mix, next_word, uniform
from .lanes import DOUBLE
from .vectors import (
    any_lane,
    as_integer,
    as_real,
    count_bits,
    count_lanes,
    filled,
    from_bits,
    lane_numbers,
    maximum,
    minimum,
    pack,
    scatter,
    to_bits,
    unpack,
    where,
)

LOG_2 = math.log(2)
_UNROLLED = 4


@traced
def _survivors_exposure(exposure: Any) -> Any:
    edge = 700.0 if exposure.element == DOUBLE else 85.0
    return where(exposure < edge, -log1p(-exp_and_expm1(-minimum(exposure, edge))[0]), 0)


@traced
def _heads(f: Any, word: Any, flips: Any) -> Any:
    """Count the ones among the first `flips` bits of a word, 64 at most."""
    unused = 64 - minimum(maximum(flips, 1), 64)
    return where(flips > 0, count_bits(word >> unused), 0)


@traced
def _search_start(f: Any, trials: Any, exposure: Any, word: Any) -> Any:
    """Inversion from the upper tail, so that a tiny chance of any success keeps its relative accuracy."""
    none, minus_some = exp_and_expm1(-(trials * exposure))
    return none, -minus_some - uniform(f, word), expm1_near_zero(exposure)


@traced
def _search_on(reciprocals: Any, mass: Any, gap: Any, successes: Any, rise: Any, odds: Any) -> Any:
    """Take a few more terms. `gap` is the tail beyond `successes`, less the uniform."""
    for term in range(_UNROLLED):
        successes = where(gap > 0, successes + 1, successes)
        mass = mass * fma(rise, reciprocals[term], -odds)
        gap = gap - mass
    return where(gap > 0, mass, 0), gap, successes  # a finished lane's terms would decay to slow subnormals


def _propose(f: Any, trials: Any, p: Any, word: Any) -> Any:
    """Hörmann's transformed rejection (BTRS). The proposal is an offset from the mode, to stay exact in a float."""
    mean = trials * p
    spread = sqrt(mean * (1 - p))
    b = fma(spread, 2.53, 1.15)
    a = fma(b, 0.0248, fma(p, 0.01, -0.0873))
    mode = floor(mean + p)
    u, v = uniform(f, word) - 0.5, uniform(f, mix(word))
    edge = 0.5 - absolute(u)
    steepness = a / edge
    offset = floor(fma(fma(steepness, 2, b), u, (mean - mode) + 0.5))
    squeezed = (edge >= 0.07) & (v * b <= fma(b, 0.92, -4.2))
    height = v * fma(b, 2.83, 5.1) * spread * edge / (b * fma(b, edge, steepness))
    return mode, offset, squeezed, height


@traced
def _quick_trial(f: Any, trials: Any, p: Any, word: Any) -> Any:
    mode, offset, squeezed, _ = _propose(f, trials, p, word)
    return mode + offset, squeezed


def _stirling_error(reciprocal: Any) -> Any:
    """log k! less Stirling's formula, from 1/(k + 1). Where the series is poor, k has a chance below 1e-8."""
    return reciprocal * horner(reciprocal * reciprocal, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


@traced
def _full_trial(f: Any, trials: Any, p: Any, word: Any) -> Any:
    """Compare with log(mass at k / mass at the mode), in terms that are no larger than the offset."""
    mode, offset, squeezed, height = _propose(f, trials, p, word)
    successes = mode + offset
    failures = (trials - mode) - offset
    over_mode, over_rest = 1 / (mode + 1), 1 / (trials - mode + 1)
    both = 1 / ((successes + 1) * (failures + 1))
    ratio = (
        offset * log(p * (trials - mode + 1) * over_mode / (1 - p))
        - (successes + 0.5) * log1p(offset * over_mode)
        - (failures + 0.5) * log1p(-offset * over_rest)
        + (_stirling_error(over_mode) - _stirling_error(both * (failures + 1)))
        + (_stirling_error(over_rest) - _stirling_error(both * (successes + 1)))
    )
    return successes, squeezed | ((successes >= 0) & (failures >= 0) & (log(height) <= ratio))


def draw(f: Any, trials: Any, exposures: Any, results: Any, size: int) -> None:
    """Carry out a `Draw` on `size` neighbouring elements."""
    width, lanes, numbers, masks = f.width, f.lanes, lane_numbers(f), f.masks
    small_trials, small_exposures, small_results = f.queues, f.queues + QUEUE_STRIDE, f.queues + 2 * QUEUE_STRIDE
    masses, gaps, odds = f.queues + 3 * QUEUE_STRIDE, f.queues + 4 * QUEUE_STRIDE, f.queues + 5 * QUEUE_STRIDE
    large_trials, large_chances, large_results = f.queues + 6 * QUEUE_STRIDE, f.queues + 7 * QUEUE_STRIDE, f.queues + 8 * QUEUE_STRIDE
    small_words, large_words, origins = f.words, f.words + QUEUE_STRIDE, f.words + 2 * QUEUE_STRIDE
    streams, reciprocals = f.streams, f.reciprocals
    lane = index = 0
    while index < size:
        # Sort the lanes into those for inversion and those for rejection.
        smalls = larges = noted = 0
        while index < size and noted < 4 * QUEUE // width:
            n, exposure = trials[index], exposures[index]
            drawing = (n > 0) & (exposure != 0)
            results[index] = 0
            if any_lane(drawing):
                word = next_word(streams, lane, lanes, drawing)
                flipped = drawing & (exposure > FLIP_ABOVE)
                if any_lane(flipped):
                    exposure = where(flipped, _survivors_exposure(exposure), exposure)
                if any_lane(exposure < 0):
                    fair = (exposure < 0) & (n <= FAIR_UP_TO)
                    flips, bits = as_integer(where(fair, n, 0)), word
                    heads = _heads(f, bits, flips)
                    while any_lane(flips > 64):
                        flips, bits = flips - 64, mix(bits)
                        heads += _heads(f, bits, flips)
                    results[index] = heads
                    trials[index] = n - as_real(f, heads)
                    drawing, exposure = drawing & ~fair, where(exposure < 0, LOG_2, exposure)
                mean = n * exposure
                large = drawing & (mean >= INVERSION_BELOW)
                small = drawing & ~large & (uniform(f, word) < mean)  # the chance of any success is below the mean
                if any_lane(small):
                    pack(small_trials, smalls, n, small)
                    pack(small_exposures, smalls, exposure, small)
                    pack(small_words, smalls, word, small)
                    smalls += count_lanes(small)
                if any_lane(large):
                    pack(large_trials, larges, n, large)
                    pack(large_chances, larges, exposure, large)
                    pack(large_words, larges, word, large)
                    larges += count_lanes(large)
                masks[noted], masks[noted + 1] = index, to_bits(flipped)
                masks[noted + 2], masks[noted + 3] = to_bits(small), to_bits(large)
                noted += 4 * any_lane(small | large | flipped)
            index += width
            lane = lane + width if lane + width < lanes else 0

        # Inversion. Its set-up has a loop to itself, where the long chains of several vectors overlap.
        small_trials[smalls], small_exposures[smalls] = 0, 0
        for i in range(0, smalls, width):
            masses[i], gaps[i], odds[i] = _search_start(f, small_trials[i], small_exposures[i], small_words[i])
        i = 0
        while i < smalls:
            n, mass, gap = small_trials[i], masses[i], gaps[i]
            successes, rise, term = filled(n, 0), (n + 1) * odds[i], 1
            while True:
                mass, gap, successes = _search_on(reciprocals + term, mass, gap, successes, rise, odds[i])
                term += _UNROLLED
                if term > INVERSION_TERMS or not any_lane(gap > 0):
                    break
            small_results[i] = successes
            lost = (gap > 0) | (successes > n)
            if any_lane(lost):
                small_words[i] = where(lost, mix(small_words[i]), small_words[i])
                gaps[i] = _search_start(f, n, small_exposures[i], small_words[i])[1]
            else:
                i += width

        # Rejection: the squeeze for all, then the full test, in rounds, for the fewer and fewer that are left.
        large_trials[larges], large_chances[larges] = 1000, 0.5
        left = 0
        for i in range(0, larges, width):
            n, p, word = large_trials[i], -expm1_near_zero(-large_chances[i]), large_words[i]
            large_results[i], done = _quick_trial(f, n, p, word)
            again = ~done & (numbers < larges - i)
            left = _requeue(large_trials, large_chances, large_words, origins, left, n, p, word, numbers + i, again)
        while left:
            waiting, left = left, 0
            large_trials[waiting], large_chances[waiting] = 1000, 0.5
            for i in range(0, waiting, width):
                n, p, word, origin = large_trials[i], large_chances[i], large_words[i], origins[i]
                successes, done = _full_trial(f, n, p, word)
                present = numbers < waiting - i
                scatter(large_results, origin, successes, present)
                word, again = mix(mix(word)), present & ~done
                left = _requeue(large_trials, large_chances, large_words, origins, left, n, p, word, origin, again)

        # Put the results back in their lanes.
        smalls = larges = 0
        for note in range(0, noted, 4):
            i, small, large = masks[note], from_bits(f, masks[note + 2]), from_bits(f, masks[note + 3])
            n = trials[i]
            successes = unpack(large_results, larges, large, unpack(small_results, smalls, small, filled(n, 0)))
            successes = where(from_bits(f, masks[note + 1]), n - successes, successes)
            results[i] += successes
            trials[i] = n - successes
            smalls += count_bits(masks[note + 2])
            larges += count_bits(masks[note + 3])


@traced
def _requeue(*args: Any) -> Any:
    """Given four queues, their length, four vectors and a mask, append the lanes and return the new length."""
    length, mask = args[4], args[9]
    for queue, value in zip(args[:4], args[5:9], strict=True):
        pack(queue, length, value, mask)
    return length + count_lanes(mask)
