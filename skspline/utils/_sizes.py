"""The sizes of the batches and samples into which work is cut, wherever nothing more is tuned."""

BLOCK = 2**18
"""A temporary block of this many entries stays in the processor's cache."""

CHUNK = 2**23
"""A chunk of this many entries takes little memory, yet its matrix products run at full speed."""

TASK_ROWS = 2**15
"""A task on this many rows outweighs the Python around it, yet is short enough to interrupt."""

SAMPLE_ROWS = 4096
"""A random sample of this many rows gives a spread or a quartile to within about 3%."""

ROWS_PER_KNOT = 8
"""A sample with this many rows for each knot is much denser than the knots are."""
