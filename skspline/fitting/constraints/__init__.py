"""Bounds, monotonicity and inequality data, enforced on the fit of any solver.

`_solver` is the entry point. It turns the user's parameters into the constraint sets of `_sets`.
Bounds are imposed at the points of `_support`, and monotonicity wherever the search of
`_violations` finds it broken. `_exchange` is the outer iteration, and `_dual` solves its quadratic
programs. A banded fit is instead handed whole to `_line`, which runs `_interior_point` on it.

`_conflicts` refuses plainly infeasible data beforehand, and `_misfit` warns afterwards if the fit
has left the data.
"""
