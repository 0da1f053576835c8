"""The additive solver is exact to a tolerance for a sum of terms, each by its own fast sums."""
