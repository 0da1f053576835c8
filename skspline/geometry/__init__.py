"""Private tools for sets of points: their statistics, trees, orderings and neighbours."""
