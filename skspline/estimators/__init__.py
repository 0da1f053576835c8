"""Private: parameters, validation and docstrings of the public estimators."""
