"""Random words, and the samplers that turn them into draws."""
