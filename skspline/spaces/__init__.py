"""This private package defines native spaces, their trends, and the functions in them."""
