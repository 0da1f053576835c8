"""Private: observations, the merging of their copies, and their equations."""
