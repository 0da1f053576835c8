"""Private: the criteria, and the learning of smoothing, parameters and scales."""
