"""A filter's outputs, by the block that each column belongs to."""

import numpy as np

from .._ensemble.job import LOG_WEIGHT, ON_FLOOR, PART, Job, leaves_of
from .._filtering import BLOCK_RECORD, COLUMN_RECORD, Resampling
from .._program.program import Program
from .blocks import Blocks, crossed_axes

STATISTICS = ("mean", "sd", "min", "max")


def spanning_quantities(job: Job, blocks: Blocks) -> list[str]:
    """Those that read several blocks. They are worked out afresh from resampled particles, on the host."""
    if blocks.number == 1:
        return []
    return [name for name in job.quantities if crossed_axes(job.network, [job.placed[name].root]) & set(blocks.axes)]


class Columns:
    def __init__(self, job: Job, program: Program, blocks: Blocks) -> None:
        self.job, self.program, self.blocks = job, program, blocks
        self.block = np.zeros(program.width, int)
        for name, (_, axes) in program.columns.items():
            self.block[self.of(name)] = blocks.of_cell if axes else 0
        floors = [name for name in job.placed if name.startswith(ON_FLOOR)]
        self.shown = np.concatenate([self.of(name) for name in (*job.quantities, *floors)])
        self.spanning = spanning_quantities(job, blocks) if job.keeps_parts else []

    def of(self, name: str) -> np.ndarray:
        return self.program.columns_of(name)

    def resampling(self, particles: int, slots: int, traced: np.ndarray, *, with_statistics: bool) -> Resampling:
        shown = self.shown if with_statistics else self.shown[:0]
        weights = self.of(LOG_WEIGHT)
        return Resampling(particles, self.blocks.of_cell, weights, shown, self.block[shown], slots, self.block, traced)

    def picked(self, outputs: np.ndarray, particles: np.ndarray, time: float) -> np.ndarray:
        """From (column, filter, particle), the `particles` that each (block, filter) has chosen."""
        return self.with_spanning(np.take_along_axis(outputs, particles[self.block], axis=2), time)

    def with_spanning(self, values: np.ndarray, time: float) -> np.ndarray:
        """The columns are along the first axis."""
        network = self.job.network
        for name in self.spanning:
            root, leaves = self.job.placed[name].root, leaves_of(self.job.roots[: len(self.job.quantities)])
            known = {leaf: np.moveaxis(values[self.of(f"{PART}{k}")], 0, -1) for k, leaf in enumerate(leaves)}
            found = np.broadcast_to(
                network.evaluate(root, network.at(time) | known), (*values.shape[1:], network.cells)
            )
            values[self.of(name)] = np.moveaxis(found, -1, 0)[: len(self.of(name))]
        return values


def read_records(records: np.ndarray, resampling: Resampling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the shares and effective sizes as (report, filter, block), and (report, filter, statistic, column).

    A share is NaN where a weight was infinite or undefined.
    """
    split, shape = BLOCK_RECORD * resampling.blocks, records.shape[:3]
    tops, totals, squares = np.moveaxis(records[..., :split].reshape(*shape, -1, BLOCK_RECORD), -1, 0)
    top = tops.max(axis=2)
    scales = np.exp(np.where(np.isfinite(top[:, :, None]), tops - top[:, :, None], 0))
    total = (totals * scales).sum(axis=2)
    shares = np.where(top < np.inf, top + np.log(total / resampling.particles), np.nan)
    ess = np.where(top > -np.inf, total**2 / (squares * scales**2).sum(axis=2), 0)

    by_column = records[..., split:].reshape(*shape, len(resampling.shown), COLUMN_RECORD)
    origins, sums, sums_of_squares, lowest, highest = np.moveaxis(by_column, -1, 0)
    own, own_totals = (
        (scales / total[:, :, None])[..., resampling.block_of_shown],
        totals[..., resampling.block_of_shown],
    )
    gaps = origins - origins[:, :, :1]
    shift = (own * (sums + gaps * own_totals)).sum(axis=2)
    variance = (own * (sums_of_squares + gaps * (2 * sums + gaps * own_totals))).sum(axis=2) - shift**2
    statistics = [origins[:, :, 0] + shift, np.sqrt(variance.clip(0)), lowest.min(axis=2), highest.max(axis=2)]
    return shares, ess, np.stack(statistics, axis=2)
