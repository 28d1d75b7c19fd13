"""Node clustering: merging a boosted model's nearby thresholds, so that a query makes fewer comparisons."""
