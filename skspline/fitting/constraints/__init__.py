"""Private: bounds, monotonicity and inequality data, around any solver."""
