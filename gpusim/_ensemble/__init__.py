"""Many paths: batches, statistics, checkpoints and stored results."""
