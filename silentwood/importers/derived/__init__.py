"""The owner's own formulas, given with --derive: from their text to a model that takes raw columns."""
