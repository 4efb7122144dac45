"""Functions of averages. They come down to means, which the planner estimates in a few stages."""
