"""The iterative solver is exact to a tolerance in any dimension, and never forms the matrix."""
