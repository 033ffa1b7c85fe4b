"""The parts of `Accumulator`."""
