"""Private: the fit procedure, the model that it leaves, and how that is saved."""
