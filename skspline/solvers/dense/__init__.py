"""Private: the dense solver, exact for any problem whose matrix fits in memory."""
