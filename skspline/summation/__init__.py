"""Private: compiled kernel sums, direct and by multipoles."""
