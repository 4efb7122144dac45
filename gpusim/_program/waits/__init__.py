"""The clocks of those who wait: queues for exact paths, and a calendar for binomial steps."""
