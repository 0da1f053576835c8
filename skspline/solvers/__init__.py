"""This private package holds the solver interface, the choice of a solver, and each solver."""
