"""Private: the solver interface, the choice of a solver, and a folder for each."""
