"""Constants of the generator and the samplers. Both back ends take them from here, so that they draw alike."""

import math

GOLDEN_GAMMA = 0x9E3779B97F4A7C15  # SplitMix64's increment and multipliers
MIX_1, MIX_2 = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB

# Inversion costs a term for each unit of the mean. Rejection needs a mean of 10, and on a CPU it is cheaper from 30.
INVERSION_BELOW = 30.0
INVERSION_TERMS = 128  # the mass beyond is below 1e-38; a search that gets so far has met rounding, and starts again
FAIR_UP_TO = 512.0  # counting random bits beats rejection up to about this many trials
QUARTERS_UP_TO = 1024.0  # likewise for sharing movers among four equal links
# Past p = 1/2 the samplers count the survivors. The margin keeps two equal rates, whose exposure is log 2 give or take
# rounding, on the same side on every back end.
FLIP_ABOVE = math.log(2) * (1 + 1e-6)
# Past this exposure a draw empties its compartment whatever the hazard, so that runs at different steps can agree.
SATURATED_ABOVE = 2.0
REFINE_BELOW = 2.0**-12  # above this, 32 bits give a uniform to within 1e-6 of itself
LARGEST_SHAPE = 1e30  # of a gamma variate, whose spread is by then lost in its rounding
SHORTEST_CLOCK = 1e-30  # what is left of a waiting time never rounds to 0, so a rate of 0 never fires


def site(number: int) -> int:
    """What to add to a block's salt for the statement of this number, from 1, among those in it that draw.

    A stepped draw's word is SplitMix64's at the counter key + salt + site + row × γ, where the key comes from the seed
    and the path, and the row tells cells and reactions apart. A step's salt is a mix of its number. A loop mixes its
    own site once more for each turn, and that is the salt of its body. So no draw depends on whether another was made.
    """
    return (number << 32) * GOLDEN_GAMMA % 2**64
