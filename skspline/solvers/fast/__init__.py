"""The fast solver takes about linear time for radial kernels in up to three dimensions."""
