"""Private: how loops are compiled and cached, and the vector type that they use."""
