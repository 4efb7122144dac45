"""What becomes of finished paths: statistics, labels, files and checkpoints."""
