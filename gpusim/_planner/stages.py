"""From a question to its estimate. A mean needs one stage, and a formula a few, each planned on the one before."""

import dataclasses
import math

import numpy as np

from .._ensemble.engines import EngineChoice
from .._ensemble.job import Job
from .._ensemble.results.checkpoint import Checkpoint
from .._ensemble.supervisor import Supervisor
from .cost.costs import MeasuredCosts
from .formulas.formulas import Formulas
from .formulas.refining import next_stage, shortfall
from .formulas.stage import Stage
from .pilot.recording import make_plan
from .pilot.trials import Findings, Runner
from .plan import Estimate, Plan, carry_out
from .question import Asked, Question, Target

_MOST_STALLS = 3  # stages in a row that come no nearer. Each has up to nine times the paths of the one before.
_MOST_STAGES = 16  # in which a quantile's thresholds can spread, or close in, by 10¹⁵
_NEARER = 0.6  # of the least error before; a stage aims at a third
# At a tie no number of paths decides a quantile. So without `max_time`, a stage that came no nearer is the last if it
# told a chance to 1 in 2,000, and the next would take over about 4 s of one worker.
_LARGEST_STALLED = 10**6  # paths
_LONGEST_STALLED = 0.5  # seconds
_OF_THE_TIME = 1 / 4  # that is left: the most for a stage before the last
_WORTH_A_STAGE = 0.2  # of `max_time`, that must be left for another


class _GpuIsQuickerError(Exception):
    """A pilot on the CPU has come to work that is worth a GPU."""


class Stages:
    def __init__(self, asked: Asked, target: Target, engines: EngineChoice, supervisor: Supervisor) -> None:
        self.asked = asked
        self.target = target
        self.engines = engines
        self.supervisor = supervisor
        self.findings = Findings()
        self._held_back = 0.0
        self._seconds_a_path = 0.0  # of one worker, as the latest stage was planned
        self._least_excess = math.inf  # of the error over the target, in the stages so far

    def _plan(self, question: Question, stage: Stage | None) -> Plan:
        supervisor, target = self.supervisor, self.target
        if stage and target.max_time is not None:
            self._held_back = 0 if stage.is_last else (1 - _OF_THE_TIME) * max(supervisor.time_left, 0)
            supervisor.deadline -= self._held_back
            target = dataclasses.replace(target, max_time=max(supervisor.time_left, 1e-3))
        try:
            plan = self._pilot(question, target)
            self._expect(plan._question.job, plan.n)
        except _GpuIsQuickerError:  # a GPU has other costs, which may favour another method or step
            plan = self._pilot(question, target)
        return dataclasses.replace(plan, _stage=stage)

    def _pilot(self, question: Question, target: Target) -> Plan:
        engine = self.engines.engine
        runner = Runner(question, engine, self.supervisor, self.findings, self._expect)
        return make_plan(runner, MeasuredCosts(engine, question.job), target)

    def _expect(self, job: Job, paths: int) -> None:
        """A pilot's timings must all be of one engine, so one that has moved to a GPU stays there."""
        before = self.engines.engine
        if before.name == "cpu" and self.engines.for_paths(job, paths) is not before:
            raise _GpuIsQuickerError

    def first_plan(self) -> Plan:
        if isinstance(self.asked, Formulas):
            stage = Stage.first(self.asked)
            return self._plan(stage.question(), stage)
        assert isinstance(self.asked, Question)
        return self._plan(self.asked, None)

    def _run(self, plan: Plan, saved: Checkpoint) -> Estimate:
        if saved.path and "plan" not in saved.header:
            saved.header["plan"] = plan._to_spec()
            saved.save(lambda: plan._head)
        self._seconds_a_path = plan.predicted_time * self.engines.engine.workers / plan.n
        found = carry_out(plan, self.engines.engine, self.supervisor, saved)
        self.supervisor.deadline, self._held_back = self.supervisor.deadline + self._held_back, 0
        return found

    def _next_plan(self, found: Estimate) -> Plan | None:
        stage, max_time = found.plan._stage, self.target.max_time
        if stage is None or self.supervisor.signals or np.isnan(found._sample.value).any():
            return None
        excess = float(shortfall(stage, found._reading).max())
        is_late = max_time is not None and self.supervisor.time_left < _WORTH_A_STAGE * max_time
        if stage.number and (excess <= 1 or is_late):  # the first stage has not searched the tails
            return None
        if stage.number and found.plan.pilot.get("shortfalls"):
            return None
        is_unbounded = np.isinf(found.plan._bias).any()
        if is_unbounded and found.plan.pilot["doubts"] and (stage.number or not stage.quantiles):  # a second basin
            return None
        # At a tie the error jumps to and fro by chance, so a stage is set against the best before it.
        is_sharp = any(x.is_sharp.any() for x in found._reading.brackets.values())
        is_nearer = is_sharp or excess < _NEARER * self._least_excess
        if stage.number or not stage.quantiles:
            self._least_excess = min(excess, self._least_excess)
        stalls = 0 if is_nearer or not stage.number else stage.stalls + 1
        may_yet_be_decided = stage.quantiles and found.plan.n <= _LARGEST_STALLED  # a near tie looks like one at first
        if (stalls >= _MOST_STALLS and not may_yet_be_decided) or stage.number >= _MOST_STAGES:
            return None
        is_long = found.plan.n > _LARGEST_STALLED and found.plan.n * self._seconds_a_path > _LONGEST_STALLED
        if stalls and stage.quantiles and max_time is None and is_long:
            return None
        stage, question = next_stage(stage, found._reading)
        stage = dataclasses.replace(stage, stalls=stalls)
        if max_time and (is_unbounded or found.plan.predicted_time > _OF_THE_TIME / 2 * self.supervisor.time_left):
            stage = dataclasses.replace(stage, is_last=True)
        return self._plan(question, stage)

    def last_plan(self, plan: Plan) -> Plan:
        """Run all stages but the one that should meet the target."""
        while plan._stage and not plan._stage.is_last:
            found = self._run(plan, Checkpoint(None))
            following = self._next_plan(found)
            if following is None:
                return dataclasses.replace(found.plan, pilot=found.plan.pilot | {"gave_up": not found.complete})
            plan = following
        return plan

    def estimate(self, plan: Plan, saved: Checkpoint) -> Estimate:
        if "plan" in saved.header:  # no pilot has chosen an engine
            self.engines.for_paths(plan._question.job, plan.n)
        before = None
        while True:
            found = self._run(plan, saved)
            following = self._next_plan(found)
            if following is None:
                # A stage that the time cut short may say less than the one before.
                is_worse = before and plan._stage and not (found._parts["error"] <= before._parts["error"]).any()
                return before if before and is_worse else found
            saved.begin_anew()
            plan, before = following, found
