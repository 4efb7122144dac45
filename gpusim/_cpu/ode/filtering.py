"""Filters whose particles are solutions of the ODE. They differ only in their parameters, or in their start.

Copies of a solution would never part, so none is made: each particle keeps the product of its weights. Ancestors are
drawn by those, but only to show the particles at a report.
"""

import numpy as np

from ..._filtering import Filters, Resampling, Weighed
from ..._program.program import Program
from ..._resampling import systematic
from ..._state import Batch
from .state import OdeState


class OdeFilters(Filters):
    def __init__(self, program: Program, batch: Batch, resampling: Resampling) -> None:
        self.paths = OdeState(program, batch)
        self.resampling = resampling
        self.shape = (batch.lanes // resampling.particles, resampling.particles)
        self.done = 0
        self._earlier = np.zeros((resampling.blocks, *self.shape))  # log-weights, whose weights have the mean 1

    def _weigh(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the top log-weight as (report, block, filter), and the weights against it, by particle too."""
        resampling = self.resampling
        blocks = resampling.block_of_cell[: len(resampling.weight_columns)]
        own = [outputs[:, resampling.weight_columns[blocks == block]].sum(axis=1) for block in range(resampling.blocks)]
        log_weights = np.stack(own, axis=1)
        if resampling.particles == 1:
            return log_weights[..., 0], np.ones(log_weights.shape)
        tops = np.empty(log_weights.shape[:-1])
        weights = np.empty(log_weights.shape)
        for report, latest in enumerate(log_weights):
            total = self._earlier + latest
            tops[report] = total.max(axis=-1)
            top = tops[report][..., None]
            total = np.where(np.isfinite(top), total - top, self._earlier)  # where none explains a report, all go on
            weights[report] = np.exp(total)
            self._earlier = total - np.log(weights[report].mean(axis=-1, keepdims=True))
        return tops, weights

    def _records(self, outputs: np.ndarray, tops: np.ndarray, weights: np.ndarray) -> np.ndarray:
        of_blocks = np.stack([tops, weights.sum(axis=-1), (weights**2).sum(axis=-1)], axis=2)
        shown = outputs[:, self.resampling.shown]
        gaps = shown - shown[..., :1]
        weighted = weights[:, self.resampling.block_of_shown] * gaps
        sums = [weighted.sum(axis=-1), (weighted * gaps).sum(axis=-1)]
        of_columns = np.stack([shown[..., 0], *sums, shown.min(axis=-1), shown.max(axis=-1)], axis=2)
        records = np.concatenate([x.reshape(len(outputs), -1, self.shape[0]) for x in (of_blocks, of_columns)], axis=1)
        return records.swapaxes(1, 2)[:, :, None]

    def run(self, reports: range, *, with_particles: bool) -> Weighed:
        resampling = self.resampling
        filters, particles = self.shape
        self.paths.advance(int(self.paths.program.output_stops[reports[-1]]))
        self.done += len(reports) * filters
        outputs = self.paths.outputs[reports.start : reports.stop].reshape(len(reports), -1, *self.shape)
        tops, weights = self._weigh(outputs)

        kept = slice(max(0, len(reports) - resampling.slots), None)
        ancestors = systematic(weights[kept].reshape(-1, particles), 0.5).reshape(weights[kept].shape) % particles
        histories = np.empty((len(reports), outputs.shape[1], 0))
        if len(resampling.traced):
            chosen = ancestors[-1][:, np.arange(filters), resampling.traced][resampling.block_of_column]
            histories = np.take_along_axis(outputs, chosen[None, :, :, None], axis=3)[..., 0]
        faults = {fault.lane // particles: fault for fault in reversed(self.paths.faults())}
        return Weighed(self._records(outputs, tops, weights), outputs[kept], ancestors, histories, faults)

    def clocks(self, key: str, particles: np.ndarray) -> np.ndarray:
        raise AssertionError("An ODE has no waits.")
