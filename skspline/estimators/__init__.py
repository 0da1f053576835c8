"""Private: the public estimators, with their parameters and docstrings."""
