"""Private: native spaces, their null spaces, observations and fitted expansions."""
