"""The error bar: the sample's own noise, what it has missed, and a step's bias."""
