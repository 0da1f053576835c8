"""Private: how observations scatter about the function."""
