"""Private: trees, orderings and neighbours of points in up to three dimensions."""
