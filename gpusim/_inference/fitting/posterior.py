"""What `gpusim.posterior` found."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from ..._display import Block, Grid, Shown
from ..._ensemble.job import Job
from ..._ensemble.results.clocks import joined
from ..._ensemble.results.labels import Results, draw_coordinates, labels
from ..._errors import warn
from ..._model.parts import schedule_of
from ..._model.sweep import DRAWS
from ..fit import as_paths, as_reports, as_state
from .likelihoods import CLOCKS
from .mixture import log_sum
from .sampling import CHAINS, Sampler, effective
from .unknowns import is_whole

if TYPE_CHECKING:
    import xarray

_MOST_ROWS = 40
_UNCHECKED_STEP = "The step was not yet settled, so its bias is unknown, and the draws may lie far from the truth."
# In the normal numbers that a prior maps from. The noise of 100 draws seldom takes a prior's own beyond these.
_AS_WIDE, _AS_CENTRAL = 0.85, 0.3


class Posterior(Shown):
    """The result of `gpusim.posterior`. Draws, histories and the state's paths are equally weighted, and in one order.

    Attributes:
        draws: A Dataset over (chain, draw), which ArviZ reads. Copies of one draw are neighbours.
        ess: The independent draws that they are worth.
        log_evidence, evidence_error: The log-probability of the reports under the priors, and its standard error.
        paths: A history for each draw, given all reports.
        state: Each history's end with its parameters, for ``simulate(start=...)``.
        complete: False if it has not converged, if only a `floor` explains some report, if a limit such as
            `max_events` may have shaped it, or if `start` was not complete.
        uninformed: The names that are no better known than their priors.
        bias: A bound on what the step does to the log evidence, and to each mean in posterior deviations. It is NaN
            if you chose the step, and infinite if the time ran out before the step was settled.
        filters, failures: How many filters ran, and at how many of them the model failed.
        is_approximate: Whether `blocks` has parted cells that are coupled.
        reports: The reports as they were read.
        n, method, dt, seed, backend: How it was run.

    Example:
        >>> model = gpusim.Model(["X -> ; k * X"], {"X": 20}, {"k": 1}, observations={"seen": "Poisson(X)"})
        >>> post = gpusim.posterior(model, {"time": [1, 2], "seen": [8, 2]}, {"k": "Exponential(2)"}, seed=1)
        >>> post.draws["k"].dims
        ('chain', 'draw')
    """

    def __init__(self, sampler: Sampler, doubts: list[str]) -> None:
        self._doubts = doubts
        likelihoods, pool, chosen = sampler.likelihoods, sampler.pool, sampler.chosen
        self._priors, self._unknowns, self._reports = (
            sampler.priors,
            sampler.priors.unknowns,
            likelihoods.sweeps.reports,
        )
        normals = sampler.normals
        log_weights = np.concatenate([one.log_weights for one in pool])
        self._values = self._priors.values(normals)
        self.method, self.dt, _, self.n = pool[-1].setting
        self.ess, self.complete = sampler.achieved, sampler.is_complete and not doubts
        self.log_evidence = float(log_sum(log_weights)) - math.log(len(log_weights))
        self.evidence_error = math.sqrt(max(1 / float(effective(log_weights)) - 1 / len(log_weights), 0))
        if not self.complete:  # weights that have not converged say nothing of their own error
            self.evidence_error = math.inf
        is_as_before = (normals.std(axis=0) > _AS_WIDE) & (np.abs(normals.mean(axis=0)) < _AS_CENTRAL)
        self.uninformed = [one.label for one, flag in zip(self._unknowns, is_as_before, strict=True) if flag]
        self.bias = sampler.tuner.bias if pool[-1].setting.law == sampler.tuner.setting.law else math.nan
        if sampler.has_an_unchecked_step:
            self.bias = math.inf
        self.filters, self.failures = likelihoods.filters, likelihoods.failures

        job = likelihoods.job(self._values, pool[-1].setting)
        self.seed, self.backend, self.is_approximate = (
            job.seed,
            likelihoods.backend,
            not likelihoods.blocks.is_exact,
        )
        self._program, self._job = (
            likelihoods.engine.program(job),
            likelihoods.sweeps.labelled(job, self._values, DRAWS),
        )
        firsts = np.cumsum([0, *(len(one.normals) for one in pool)])
        kept = []
        for one, first, end in zip(pool, firsts, firsts[1:], strict=False):
            if len(rows := np.searchsorted(one.ran, chosen[(chosen >= first) & (chosen < end)] - first)):
                kept.append({name: array[rows] for name, array in one.result.items()})
        self._histories = np.concatenate([part["histories"] for part in kept]).transpose(1, 2, 0)[:, :, None]
        clocks = [{key: part[CLOCKS + key].swapaxes(0, 1) for key in self._program.clocks} for part in kept]
        self._clocks = joined(clocks, self._program, axis=1)

    def _with_draws(self, results: Results) -> Results:
        drawn = draw_coordinates(self._job, len(self._values))
        results.coordinates |= {one.name: drawn[one.name] for one in self._unknowns}
        results.attributes["complete"] = int(self.complete)
        return results

    def _draws(self) -> Results:
        job: Job = self._job
        written, known = job.network.written, labels(job, self.backend, len(self._values), len(self._values))
        sizes = {"chain": CHAINS, "draw": len(self._values) // CHAINS}
        results = Results({}, {name: ((name,), np.arange(size)) for name, size in sizes.items()}, known.attributes)
        for unknown, column in zip(self._unknowns, self._values.T, strict=True):
            if not is_whole(written, self._unknowns, unknown.whole):
                results.variables[unknown.label] = tuple(sizes), column.reshape(*sizes.values())
            elif unknown.whole not in results.variables:
                names = dict.fromkeys(one.name for one in self._unknowns if one.whole == unknown.whole)
                parts = [job.sweep.parameters[name] for name in names]
                array, axes = parts[0].array, parts[0].axes
                results.coordinates |= {axis: known.coordinates[axis] for axis in axes}
                if unknown.name != unknown.whole and not unknown.is_count:
                    times, along = schedule_of(written.parameters[unknown.whole]).times, f"{unknown.whole}_time"
                    parts = [job.sweep.parameters[f"{unknown.whole}.{index}"] for index in range(len(times))]
                    array, axes = np.stack([part.array for part in parts], axis=1), (along, *axes)
                    results.coordinates[along] = (along,), times
                results.variables[unknown.whole] = (*sizes, *axes), array.reshape(*sizes.values(), *array.shape[1:])
        results.attributes |= {"complete": int(self.complete), "ess": self.ess, "log_evidence": self.log_evidence}
        return results

    @functools.cached_property
    def draws(self) -> "xarray.Dataset":
        return self._draws().to_xarray()

    def _paths(self) -> Results:
        return self._with_draws(as_paths(self._job, self._program, self._histories, self.backend))

    @functools.cached_property
    def paths(self) -> "xarray.Dataset":
        return self._paths().to_xarray()

    def _state(self) -> Results:
        last = self._histories[-1]
        return self._with_draws(as_state(self._job, self._program, last, self._clocks, self.backend, self.ess))

    @functools.cached_property
    def state(self) -> "xarray.Dataset":
        return self._state().to_xarray().isel(time=0)

    @functools.cached_property
    def reports(self) -> "xarray.Dataset":
        return as_reports(self._reports, labels(self._job, self.backend, 1, 1))

    def _against_the_priors(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        normals = np.outer(scipy.special.ndtri((np.arange(20_000) + 0.5) / 20_000), np.ones(len(self._unknowns)))
        return [one.label for one in self._unknowns], self._values, self._priors.values(normals)

    def _statistics(self) -> dict[str, dict[str, float]]:
        columns = [self._values.mean(axis=0), self._values.std(axis=0), *np.quantile(self._values, [0.025, 0.975], 0)]
        return {
            unknown.label: dict(zip(("mean", "sd", "2.5%", "97.5%"), row, strict=True))
            for unknown, row in zip(self._unknowns, np.transpose(columns).tolist(), strict=True)
        }

    def _summary(self) -> dict[str, object]:
        names = "log_evidence evidence_error ess complete uninformed bias filters failures is_approximate"
        return {"parameters": self._statistics()} | {
            name: getattr(self, name) for name in (*names.split(), "n", "method", "dt", "seed", "backend")
        }

    def _blocks(self) -> list[Block]:
        rows = [[label, *(f"{x:.4g}" for x in row.values())] for label, row in self._statistics().items()]
        steps = "" if self.dt is None else f" with Δt = {self.dt:g}"
        notes = [
            f"Log evidence {self.log_evidence:.2f} ± {self.evidence_error:.2g}. {self.ess:,.0f} effective draws.",
            f"{self.filters:,} filters, at last of {self.n:,} particles, {self.method}{steps}, on {self.backend}, "
            f"seed {self.seed}.",
        ]
        remarks = {
            f"The first {_MOST_ROWS} of {len(rows)} numbers are shown.": len(rows) > _MOST_ROWS,
            f"The model failed in {self.failures:,} filters, whose likelihood counts as 0.": self.failures,
            f"No better known than the prior: {', '.join(self.uninformed)}.": self.uninformed,
            "Coupled cells were resampled apart, so this is an approximation.": self.is_approximate,
            _UNCHECKED_STEP: self.bias == math.inf,
            "It has not converged.": not self.complete and not self._doubts,
        }
        table = Grid(rows[:_MOST_ROWS], ["", "mean", "sd", "2.5 %", "97.5 %"])
        return [table, *notes, *(text for text, applies in remarks.items() if applies), *self._doubts]


def warn_of_doubts(post: Posterior, sampler: Sampler, *, was_late: bool) -> None:
    for text in post._doubts:
        warn(text)
    if not sampler.is_complete:
        cause = "The time ran out. Raise max_time, or resume from a checkpoint."
        if not was_late:
            cause = "Narrow the priors, fit fewer numbers, or give the observations wider laws."
        if sampler.has_an_unchecked_step:
            cause = f"{_UNCHECKED_STEP} {cause}"
        warn(
            f"The posterior has not converged: its draws are worth {post.ess:.0f} of the {sampler.ess:,} asked for"
            f"{'' if sampler.power == 1 else ', and may lie far from it'}. {cause}"
        )
    elif post.complete and post.uninformed:
        warn(f"The reports say little about {', '.join(post.uninformed)}: the posterior is no narrower than the prior.")
