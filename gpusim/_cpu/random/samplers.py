"""Exact binomial draws for whole rows of lanes.

A draw is a pure function of its trials, its exposure and one word. So the lanes can be sorted by
the sampler that they need and packed side by side, and no lane waits for another's kind of work.
"""

import math
from typing import Any

from ..._program.sampling import FAIR_UP_TO, FLIP_ABOVE, INVERSION_BELOW
from ..processor import vector_bits
from ..simd.elementary import exp_and_expm1, expm1_over_x, log1p
from ..simd.flow import local, traced, when
from ..simd.lanes import DOUBLE, INT32
from ..simd.packing import pack, unpack
from ..simd.vectors import (
    any_lane,
    any_negative,
    as_float,
    count_bits,
    count_lanes,
    filled,
    from_bits,
    is_single,
    is_within,
    lane_numbers,
    maximum,
    minimum,
    scatter,
    small_integer,
    small_real,
    to_bits,
    where,
)
from .generator import counter_of, mix, quick_uniform
from .inversion import careful_search, quick_search, search_start
from .rejection import full_trial, quick_trial

LOG_2 = math.log(2)
QUEUE = 1024  # draws that are sorted and packed at a time
QUEUE_STRIDE = QUEUE + 80  # room for a last, partial vector; also keeps the queues off each other's cache sets
_LIKELY_ABOVE = 0.25  # below this mean, most draws are 0 at a glance, and packing the others pays
_LEAST_EXPOSURE = 1e-30  # keeps the search clear of subnormal floats


@traced
def survivors_exposure(exposure: Any) -> Any:
    edge = 700.0 if exposure.element == DOUBLE else 85.0
    return where(exposure < edge, -log1p(-exp_and_expm1(-minimum(exposure, edge))[0]), 0)


@traced
def _needs_sorting(mean: Any, exposure: Any) -> Any:
    if mean.element == DOUBLE:
        return any_lane(~(mean > _LIKELY_ABOVE) | ~(mean < INVERSION_BELOW) | (exposure > FLIP_ABOVE))
    # Quicker for floats: positive ones are ordered as their bits are, and NaN lies beyond them.
    least, limit, flip = (mean.like(bound).view(INT32) for bound in (_LIKELY_ABOVE, INVERSION_BELOW, FLIP_ABOVE))
    return any_negative((mean.view(INT32) - least) | (limit - 1 - mean.view(INT32)) | (flip - exposure.view(INT32)))


@traced
def _widest(floats: Any) -> Any:
    """Two registers of floats, whatever the width of the run's own vectors."""
    return floats.at_width(vector_bits() // 16)


@traced
def _floats_at_once(f: Any) -> Any:
    return f.width.like(vector_bits() // 16)


@traced
def first_bits(word: Any, count: Any) -> Any:
    """Keep `count` bits of a word, 64 at most."""
    return where(count > 0, word >> (64 - minimum(maximum(count, 1), 64)), 0)


@traced
def _counter(f: Any, salt: Any, row: Any, listed: Any) -> Any:
    return counter_of(salt, where(listed != 0, f.chosen_splits[row * listed], row))


@traced
def _settle(f: Any, found: Any, trials: Any, exposure: Any, word: Any) -> Any:
    """Return the quick search's successes, or the careful one's where those are in doubt."""
    successes = local(f.builder, f.real_element, found.width)
    successes[0] = found
    doubtful = ~is_within(found, trials.to(found.element))
    with when(any_lane(doubtful), likely=False):
        successes[0] = where(doubtful, careful_search(f, trials, exposure[0], word[0], doubtful), successes[0])
    return successes[0]


def draw(f: Any, trials: Any, exposures: Any, results: Any, size: int, salt: int, listed: int) -> None:
    """Carry out a `Draw` on `size` elements. Their rows count from 0, or are `listed` in `chosen_splits`."""
    width, lanes, numbers, masks = f.width, f.lanes, lane_numbers(f), f.masks
    means, small_exposures, uniforms = f.floats, f.floats + QUEUE_STRIDE, f.floats + 2 * QUEUE_STRIDE
    masses, rises = f.floats + 3 * QUEUE_STRIDE, f.floats + 4 * QUEUE_STRIDE
    small_results = uniforms
    large_trials, large_chances, large_results = f.queues, f.queues + QUEUE_STRIDE, f.queues + 2 * QUEUE_STRIDE
    noted_words, large_words, origins = f.words, f.words + QUEUE_STRIDE, f.words + 2 * QUEUE_STRIDE
    lane = index = row = 0
    keys, counter = f.streams, _counter(f, salt, row, listed)
    last_flipped = survivors = filled(exposures[0], 0)
    while index < size:
        # Often every lane of a vector is for inversion, and has a fair chance of a success. Those need no sorting.
        first, alike = index, 0
        while index < size and alike < QUEUE:
            exposure = exposures[index]
            mean = trials[index] * exposure
            if _needs_sorting(mean, exposure):
                break
            noted_words[alike] = word = mix(keys[lane] + counter)
            u = quick_uniform(f, word)
            if is_single(f):  # the vector is as wide as the search wants it, and can be set up at once
                started = search_start(as_float(mean), as_float(exposure), as_float(u))
                masses[alike], uniforms[alike], rises[alike], small_exposures[alike] = started
            else:
                means[alike], small_exposures[alike], uniforms[alike] = mean, exposure, u
            alike += width
            index += width
            lane += width
            if lane == lanes:
                lane, row = 0, row + 1
                counter = _counter(f, salt, row, listed)

        # Sort the other lanes into those for inversion and those for rejection.
        smalls, larges, noted = alike, 0, 4 * alike // width
        while index < size and noted < 4 * QUEUE // width:
            n, exposure = trials[index], exposures[index]
            drawing = (n > 0) & (exposure != 0)
            results[index] = 0
            if any_lane(drawing):
                word = mix(keys[lane] + counter)
                flipped = drawing & (exposure > FLIP_ABOVE)
                if any_lane(flipped):
                    if any_lane(exposure != last_flipped):  # a round of hops has one exposure for all cells
                        last_flipped, survivors = exposure, survivors_exposure(exposure)
                    exposure = where(flipped, survivors, exposure)
                    exposures[index] = exposure
                mean = n * exposure
                u = quick_uniform(f, word)
                if any_lane(mean < 0):
                    fair = (exposure < 0) & (n <= FAIR_UP_TO)
                    flips, bits = small_integer(where(fair, n, 0)), word
                    heads = count_bits(first_bits(bits, flips))
                    while any_lane(flips > 64):
                        flips, bits = flips - 64, mix(bits)
                        heads += count_bits(first_bits(bits, flips))
                    results[index] = heads
                    trials[index] = n - small_real(f, heads)
                    drawing, exposure = drawing & ~fair, where(exposure < 0, LOG_2, exposure)
                    mean = n * exposure
                large = drawing & (mean >= INVERSION_BELOW)
                small = drawing & ~large & (u < mean)  # the chance of any success is below the mean
                if any_lane(small):
                    exposed = maximum(exposure, _LEAST_EXPOSURE)
                    if any_lane(~small):
                        pack(means, smalls, mean, small)
                        pack(small_exposures, smalls, exposed, small)
                        pack(uniforms, smalls, u, small)
                    else:
                        means[smalls], small_exposures[smalls], uniforms[smalls] = mean, exposed, u
                    noted_words[(noted >> 2) * width] = word
                    smalls += count_lanes(small)
                if any_lane(large):
                    if any_lane(~large):
                        pack(large_trials, larges, n, large)
                        pack(large_chances, larges, exposure, large)
                        pack(large_words, larges, word, large)
                    else:
                        large_trials[larges], large_chances[larges], large_words[larges] = n, exposure, word
                    larges += count_lanes(large)
                masks[noted], masks[noted + 1] = index, to_bits(flipped)
                masks[noted + 2], masks[noted + 3] = to_bits(small), to_bits(large)
                noted += 4 * any_lane(small | large | flipped)
            index += width
            lane += width
            if lane == lanes:
                lane, row = 0, row + 1
                counter = _counter(f, salt, row, listed)

        # Inversion. Its set-up has a loop to itself, where the long chains of several vectors overlap.
        mean_at, gap_at, odds_at = _widest(means), _widest(uniforms), _widest(small_exposures)
        mass_at, rise_at = _widest(masses), _widest(rises)
        mean_at[smalls], odds_at[smalls], gap_at[smalls] = 0, 0, 1
        for i in range(alike * is_single(f), smalls, _floats_at_once(f)):
            mass_at[i], gap_at[i], rise_at[i], odds_at[i] = search_start(mean_at[i], odds_at[i], gap_at[i])
        for i in range(0, smalls, _floats_at_once(f)):
            gap_at[i] = quick_search(f, mean_at[i], mass_at[i], gap_at[i], rise_at[i], odds_at[i])

        # Rejection: the squeeze for all, then the full test, in rounds, for the fewer and fewer that are left.
        # The squeeze is in short loops, where the square roots and divisions of several vectors overlap.
        large_trials[larges], large_chances[larges] = 1000, 0.5
        for i in range(0, larges, width):
            large_chances[i] = large_chances[i] * expm1_over_x(-large_chances[i])
        left = 0
        for i in range(0, larges, width):
            n, p, word = large_trials[i], large_chances[i], large_words[i]
            successes, done = quick_trial(f, n, p, word)
            large_results[i] = where(done, successes, -1)
        for i in range(0, larges, width):
            n, p, word = large_trials[i], large_chances[i], large_words[i]
            again = (large_results[i] < 0) & (numbers < larges - i)
            left = _requeue(large_trials, large_chances, large_words, origins, left, n, p, word, numbers + i, again)
        while left:
            waiting, left = left, 0
            large_trials[waiting], large_chances[waiting] = 1000, 0.5
            for i in range(0, waiting, width):
                n, p, word, origin = large_trials[i], large_chances[i], large_words[i], origins[i]
                successes, done = full_trial(f, n, p, word)
                present = numbers < waiting - i
                scatter(large_results, origin, successes, present)
                word, again = mix(mix(word)), present & ~done
                left = _requeue(large_trials, large_chances, large_words, origins, left, n, p, word, origin, again)

        # Put the results back in their lanes.
        for slot in range(0, alike, width):
            i, n = first + slot, trials[first + slot]
            results[i] = successes = _settle(f, small_results[slot], n, exposures + i, noted_words + slot)
            trials[i] = n - successes
        smalls, larges = alike, 0
        for note in range(4 * alike // width, noted, 4):
            i, small, large = masks[note], from_bits(f, masks[note + 2]), from_bits(f, masks[note + 3])
            n, slot = trials[i], (note >> 2) * width
            if any_lane(~large):
                found = unpack(small_results, smalls, small) if any_lane(~small) else small_results[smalls]
                successes = _settle(f, found, n, exposures + i, noted_words + slot)
                if masks[note + 3]:
                    successes += unpack(large_results, larges, large)
            else:
                successes = large_results[larges]
            if masks[note + 1]:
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
