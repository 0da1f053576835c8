"""Bounds, monotonicity and inequality data, enforced on the fit of any solver.

`_solver` is the entry point. It turns the user's parameters into the constraint sets of `_sets`,
which find their violations by the searches of `_violations`. `_exchange` is the outer iteration,
and `_dual` solves its quadratic programs. `_conflicts` refuses plainly infeasible data beforehand.
"""
