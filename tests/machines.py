"""A stated machine, so that no test's outcome depends on the speed of the real one.

GPUSIM_COST_FACTOR multiplies every cost that the planner gets, whether stated or measured. A test that asks for a
particular decision states a machine of its own, which the factor leaves alone.
"""

import os

from gpusim._ensemble.results.collectors import StatisticsCollector
from gpusim._planner.cost import costs, work

COST_FACTOR = float(os.environ.get("GPUSIM_COST_FACTOR", 1))


class StatedMachine:
    """`pace` gives the seconds of a unit of work for a job. The clock moves only as paths are finished."""

    def __init__(self, pace=lambda job: COST_FACTOR * work.SECONDS_A_UNIT):
        self._pace, self.now, self.seconds_by_method = pace, 0.0, {}

    def pace(self, trial):
        return self._pace(trial.job)

    def shape(self, trial):
        return None

    def seconds_taken(self, trial):
        return trial.n * trial.path_work * self.pace(trial) / trial.runner.engine.workers

    def install(self, monkeypatch):
        def take(collector, piece):
            job = collector.job
            a_path = 0 if job.is_ode else work.path_work(job, collector.program, piece.events / piece.paths)
            seconds = piece.paths * a_path * self._pace(job)
            self.now += seconds
            self.seconds_by_method[job.method] = self.seconds_by_method.get(job.method, 0) + seconds
            _TAKE(collector, piece)

        monkeypatch.setattr(StatisticsCollector, "take", take)
        monkeypatch.setattr("gpusim._ensemble.supervisor.wall_clock", lambda: self.now)
        monkeypatch.setattr("gpusim._planner.stages.MeasuredCosts", lambda engine, job: self)
        return self


_TAKE = StatisticsCollector.take


def scale_measured_costs():
    measured = costs._measured_pace
    costs._measured_pace = lambda *args: COST_FACTOR * measured(*args)
