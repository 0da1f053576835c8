"""Private: the families of native spaces that an estimator's parameters describe."""
