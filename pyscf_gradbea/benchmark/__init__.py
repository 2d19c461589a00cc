"""The published benchmarks, as `gradbea benchmark` runs them."""
