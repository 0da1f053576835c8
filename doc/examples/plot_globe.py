"""
Wind on the globe
=================

A simulated wind of two meandering jets is rebuilt from 250 stations. Its vorticity is the
curl of the fit. Neither has a seam at the date line or a flaw at the poles.
"""

import matplotlib.pyplot as plt
import numpy as np

from skspline import SphereVectorSpline


def wind(lonlat):
    """Return a solid rotation plus a wave of zonal wavenumber four."""
    lon, lat = np.radians(lonlat.T)
    c, s = np.cos(lat), np.sin(lat)
    east = 8 * c + 8 * c**3 * (4 * s**2 - c**2) * np.cos(4 * lon)
    return np.column_stack([east, -32 * c**3 * s * np.sin(4 * lon)])


rng = np.random.default_rng(0)
stations = np.column_stack(
    [rng.uniform(-180, 180, 250), np.degrees(np.arcsin(rng.uniform(-1, 1, 250)))]
)
spline = SphereVectorSpline(t=3, rho="auto").fit(
    stations, wind(stations) + 0.5 * rng.standard_normal((250, 2))
)

lon, lat = np.meshgrid(np.linspace(-180, 180, 145), np.linspace(-90, 90, 73))
nodes = np.column_stack([lon.ravel(), lat.ravel()])
figure, ax = plt.subplots(
    figsize=(10, 5), subplot_kw={"projection": "mollweide"}, layout="constrained"
)
shading = ax.pcolormesh(
    np.radians(lon),
    np.radians(lat),
    spline.curl(nodes).reshape(lon.shape),
    cmap="RdBu_r",
    shading="gouraud",
)
ax.quiver(*np.radians(stations.T), *spline.predict(stations).T, width=0.002)
ax.set(title=f"rho = {spline.rho_:.0f}, noise = {spline.noise_std_:.2f}", xticklabels=[])
figure.colorbar(shading, label="vorticity", shrink=0.7)
plt.show()
