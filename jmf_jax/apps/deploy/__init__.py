"""Run a filter outside JAX: as C, as StableHLO, or one step at a time from Python."""
