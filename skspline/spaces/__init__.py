"""Private: native spaces, their trends, and the functions in them."""
