"""Models that hold other models: votes, stacks, calibrations, thresholds and transformed targets."""
