"""The parts of a chain binomial step, a kind of tau-leaping that never takes more than there is."""
