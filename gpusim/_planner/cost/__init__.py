"""What a run would cost, and the cheapest step and size for an error."""
