"""Private kernel matrices and kernel sums, both direct and by the fast multipole method."""
