"""Every public call but the long run, on the linear networks of `linear.py`, against their truths.

    trial = draw(seed=1, index=0)
    {name: check(trial) for name, check in CHECKS.items()}

A call may be refused, or come back incomplete, but it may not be wrong. Each trial also has one change that must leave
the answers alone: a longer horizon, another unit of time, or an unrelated slow species or patch.

The likelihood has a truth because its reports are coins, whose chance is linear in a count. So the likelihood of two
heads is the mean of a product of two counts.
"""

import functools
import math
import warnings
from typing import NamedTuple

import linear
import numpy as np

import gpusim

SHAPES = 20  # of a seed's networks. Compiling costs more than all the calls on one of them.
PATHS = 200  # a multiple of every table's rows
MOST_EVENTS = 1e4  # of one exact path. Calls that would need more are skipped.
MOST_LIMIT_WORK = 1e7  # `max_events` of a limit with waits, which is about a quarter of a second
MAX_TIME = 0.3  # of an estimate
LIMIT_TOLERANCE = 1e-4
DEVIATIONS = 5  # a miss by more is wrong
_COMMON = {"backend": "cpu", "threads": 1, "progress": False}
_A_BAR = 1.96  # deviations, at 95 %


class Verdict(NamedTuple):
    kind: str  # "right", "wrong", "incomplete", "error" or "skipped"
    miss: float = math.nan  # over what is allowed
    note: str = ""


class Trial(NamedTuple):
    case: linear.Case
    time: float
    name: str
    patch: int
    change: str
    seed: int

    @property
    def times(self):
        return [(self.case.begin + self.time) / 2, self.time]

    @property
    def has_waits(self):
        return any(reaction.stages for reaction in self.case.reactions)

    @property
    def is_absorbing(self):
        return "End" in self.case.species

    @property
    def end(self):
        """By then nearly every path of an absorbing network is over."""
        return self.case.begin + 30 * self.case.relaxation

    def changed(self):
        """Return another case, and its times. The first two have the same answers as this trial's `times`."""
        if self.change == "a longer horizon":
            return self.case, [*self.times, self.time + 100 * (self.time - self.case.begin)]
        if self.change == "a slow species":
            return self.case.with_a_slow_species(), self.times
        if self.change == "a slow patch":
            return self.case.with_a_slow_patch(), self.times
        factor = 1e5 if self.change == "shorter units" else 1e-5
        return self.case.in_other_units(factor), [factor * time for time in self.times]


def draw(seed, index):
    """Half of the times are near the slowest relaxation, and the others anywhere down to the fastest reaction's."""
    shape = index % SHAPES
    case = linear.draw(seed, index, ("open", "closed", "absorbing"), shape)
    rng = np.random.default_rng([seed, index, 3])
    form = np.random.default_rng([seed, shape, 4])
    fastest = max(reaction.rates.max() for reaction in case.reactions if reaction.source)
    shortest = 0.1 * (case.relaxation if rng.random() < 0.5 else min(1 / fastest, case.relaxation))
    span = math.exp(rng.uniform(math.log(shortest), math.log(10 * case.relaxation)))
    unrelated = "a slow patch" if case.patches > 1 else "a slow species"
    change = str(rng.choice(["a longer horizon", "shorter units", "longer units", unrelated]))
    name = str(form.choice([name for name in case.species if name != "End"]))
    return Trial(case, case.begin + span, name, int(form.integers(case.patches)), change, index)


def _judged(found, truth, allowed, is_complete=True):
    with np.errstate(divide="ignore", invalid="ignore"):
        misses = np.where(found == truth, 0, np.abs(found - truth) / allowed)
    if not is_complete and np.isinf(allowed).all():
        return Verdict("incomplete")
    worst = np.argmax(np.nan_to_num(misses, nan=np.inf))
    miss = float(misses.flat[worst])
    kind = "wrong" if not miss <= 1 else "right" if is_complete else "incomplete"
    return Verdict(kind, miss, f"{np.ravel(found)[worst]:.8g} for {np.ravel(truth)[worst]:.8g}")


def _check(function):
    @functools.wraps(function)
    def check(trial):
        with warnings.catch_warnings(action="ignore"):
            try:
                return function(trial)
            except gpusim.Error as refusal:
                return Verdict("error", note=str(refusal))

    return check


def _truths(case, times):
    """The means and the variances, each as (time, species, patch)."""
    return np.array([list(case.moments(time).values()) for time in times]).transpose(2, 0, 1, 3)


def _table(found, case):
    """As (time, species, patch), for the species and patches of this case."""
    means = [found[name].values.reshape(found.sizes["time"], -1) for name in case.species]
    return np.stack(means, axis=1)[:, :, : case.patches]


def _limit_options(trial):
    return {"method": "deterministic", **({"max_events": MOST_LIMIT_WORK} if trial.has_waits else {}), **_COMMON}


def _limit(trial, case, times):
    options = _limit_options(trial) | case.options
    if times == [math.inf]:  # a solver that gets nowhere would take a million steps
        options["max_events"] = 10 * MOST_LIMIT_WORK
    if trial.has_waits:  # `simulate` would spend most of its work on the clocks of a state to go on from
        return _table(gpusim.summarize(case.model(), times, **options).sel(statistic="mean"), trial.case)
    return _table(gpusim.simulate(case.model(), times, **options)[list(case.species)].mean("trajectory"), trial.case)


def _limit_allowance(means):
    """The truths have rounding of their own, which is a share of the largest count."""
    return LIMIT_TOLERANCE * np.maximum(means, 1e-3 * means.max(axis=0)) + 1e-9 * means.max() + 1e-13


@_check
def limit(trial):
    means, _ = _truths(trial.case, trial.times)
    return _judged(_limit(trial, trial.case, trial.times), means, _limit_allowance(means))


@_check
def limit_after_a_change(trial):
    """This needs no truth."""
    changed = _limit(trial, *trial.changed())
    plain = _limit(trial, trial.case, trial.times)
    return _judged(changed[:2], plain, _limit_allowance(changed)[:2])


@_check
def limit_until_absorbed(trial):
    case = trial.case
    if not trial.is_absorbing or trial.has_waits:  # waits need a finite time
        return Verdict("skipped")
    means, _ = _truths(case, [math.inf])
    return _judged(_limit(trial, case, [math.inf]), means, LIMIT_TOLERANCE * (means + 1e-3 * means.max()))


@_check
def simulate(trial):
    case = trial.case
    if case.events(trial.time) > MOST_EVENTS:
        return Verdict("skipped")
    means, variances = _truths(case, trial.times)
    found = gpusim.simulate(case.model(), trial.times, PATHS, seed=trial.seed, **_COMMON, **case.options)
    # A rare count is far from normal. One path that has it brings a clump of about variance / mean.
    clumps = np.minimum(variances / np.maximum(means, 1e-300), 100) + 1
    return _judged(
        _table(found[list(case.species)].mean("trajectory"), case),
        means,
        DEVIATIONS * (np.sqrt(variances / PATHS) + clumps / PATHS),
    )


def _estimated(trial, case, observable, time, mean, deviation):
    options = {"confidence": 0.95, "max_time": MAX_TIME, "seed": trial.seed, **_COMMON, **case.options}
    found = gpusim.estimate(case.model(), observable, time, 0.2 * deviation, **options)
    allowed = found.error * DEVIATIONS / _A_BAR + 1e-7 * mean + 1e-7 * deviation
    return _judged(found.value, mean, np.float64(allowed), found.complete)


def _estimated_count(trial, case, time):
    mean, variance = (values[trial.patch] for values in trial.case.moments(trial.time)[trial.name])
    return _estimated(trial, case, case.count(trial.name, trial.patch), time, mean, max(math.sqrt(variance), 0.1))


@_check
def estimate(trial):
    return _estimated_count(trial, trial.case, trial.time)


@_check
def estimate_after_a_change(trial):
    if trial.change == "a longer horizon":  # an estimate has one time
        return Verdict("skipped")
    case, times = trial.changed()
    return _estimated_count(trial, case, times[1])


@_check
def estimate_until_absorbed(trial):
    case = trial.case
    if not trial.is_absorbing or case.events(trial.end) > MOST_EVENTS:
        return Verdict("skipped")
    mean, variance = (values[trial.patch] for values in case.whole_integral(trial.name))
    observable = f"integral({case.count(trial.name, trial.patch)})"
    return _estimated(trial, case, observable, math.inf, mean, math.sqrt(variance) or case.relaxation)


def _likelihood(trial, n, options):
    """Return the fit, its truth with noise and with none, and the spread of one particle's weight."""
    case = trial.case
    means, variances = _truths(case, trial.times)[:, :, case.species.index(trial.name), trial.patch]
    offset = math.sqrt(variances.max()) + 1e-3
    scale = 1e-4 / (means.max() + offset + 1)  # so that no chance comes near 1
    coin = f"Binomial(1, ({case.count(trial.name, trial.patch)} + {offset!r}) * {float(scale)!r})"
    model = case.model(observations={"coin": coin})
    fit = gpusim.likelihood(model, {"time": trial.times, "coin": [1, 1]}, n, seed=trial.seed, **options, **case.options)
    truths = np.log(scale**2 * case.mean_product(trial.name, trial.patch, offset, trial.times))
    return fit, truths, (np.sqrt(variances) / (means + offset)).sum()


@_check
def likelihood(trial):
    if trial.case.events(trial.time) > MOST_EVENTS:
        return Verdict("skipped")
    fit, (truth, _), spread = _likelihood(trial, PATHS, _COMMON)
    allowed = DEVIATIONS * spread / math.sqrt(PATHS) + 1e-6
    return _judged(fit.log_likelihood, truth, allowed, getattr(fit, "complete", True))  # 0.4.0 had no `complete`


@_check
def likelihood_of_the_limit(trial):
    if trial.case.rows > 1:  # resampling the rows would add noise
        return Verdict("skipped")
    fit, (_, truth), _ = _likelihood(trial, None, _limit_options(trial))
    return _judged(fit.log_likelihood, truth, 10 * LIMIT_TOLERANCE)


LIMITS = [limit, limit_after_a_change, limit_until_absorbed, likelihood_of_the_limit]
PATH_CHECKS = [simulate, estimate, estimate_after_a_change, estimate_until_absorbed, likelihood]
CHECKS = {check.__name__: check for check in (*LIMITS, *PATH_CHECKS)}


def has_held(verdict):
    """Whether an estimate's 95 % bar has the truth."""
    return verdict.miss <= _A_BAR / DEVIATIONS
