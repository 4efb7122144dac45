"""Carries out `Spread`: a multinomial draw over each patch's links, as a tree of binomial splits."""

from typing import Any

from .frame import QUEUE
from .vectors import any_lane, invoke


def spread(f: Any, movers: Any, into: Any) -> None:
    width, lanes = f.width, f.lanes
    slots, starts, sources, targets = f.real + f.links_row * lanes, f.link_starts, f.split_from, f.split_to
    room = max(QUEUE // lanes, 1)
    trials, exposures, results = f.splitting, f.splitting + room * lanes, f.splitting + 2 * room * lanes
    chosen = f.chosen_splits
    for patch in range(f.patches):
        if starts[patch] < starts[patch + 1]:
            for lane in range(0, lanes, width):
                slots[starts[patch] * lanes + lane] = movers[patch * lanes + lane]

    # The splits of one level do not depend on each other, so those with anyone to split are drawn together.
    level = split = 0
    while split < f.splits:
        level += split == f.split_levels[level]
        taken, level_end = 0, f.split_levels[level]
        while split < level_end and taken < room:
            occupied = False
            for lane in range(0, lanes, width):
                count = slots[sources[split] * lanes + lane]
                trials[taken * lanes + lane], exposures[taken * lanes + lane] = count, f.split_exposures[split]
                slots[targets[split] * lanes + lane] = 0
                occupied |= any_lane(count > 0)
            chosen[taken] = split
            taken += occupied
            split += 1
        invoke(f.draw, f, trials, exposures, results, taken * lanes)
        for index in range(taken):
            for lane in range(0, lanes, width):
                slots[sources[chosen[index]] * lanes + lane] = trials[index * lanes + lane]
                slots[targets[chosen[index]] * lanes + lane] = results[index * lanes + lane]

    for link in range(f.links):
        for lane in range(0, lanes, width):
            into[f.link_targets[link] * lanes + lane] += slots[link * lanes + lane]
