"""Measure the error against the fill distance for each kind of spline, beside the proven rate.

The theorems bound the error for every function of finite seminorm, so a smooth test function may
converge faster than they promise, but not slower.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import fibonacci_sphere, report

from skspline import (
    DuchonSpline,
    KernelSpline,
    ManifoldSpline,
    TensionSpline,
    VectorSpline,
    fill_distance,
)
from skspline.kernels import Matern

# Each entry holds the estimator, the norm of the error, the proven rate and its source.
FAMILIES = {
    "thin plate, max": (DuchonSpline(), np.inf, 1, "Wayne 5.1.4"),
    "thin plate, L2": (DuchonSpline(), 2, 2, "Wayne 5.1.8"),
    "Duchon s=0.5, max": (DuchonSpline(2, 0.5), np.inf, 1.5, "Wayne 5.1.4"),
    "Duchon m=3, L2": (DuchonSpline(3), 2, 3, "Wayne 5.1.8"),
    "tension m=2, L2": (TensionSpline(2, 3.0), 2, 2, "Bouhamidi 2.6"),
    "vector rho=10, L2": (VectorSpline(2, 10.0), 2, 2, "Wayne 5.1.8, by equivalent seminorms"),
    "Matern 1.5, max": (
        KernelSpline(Matern(1.5), length_scale=0.5),
        np.inf,
        1.5,
        "Wayne 5.1.4, by equivalent norms",
    ),
    "sphere t=2, L2": (ManifoldSpline(t=2), 2, 2, "Pesenson 4.4"),
    "sphere t=4, L2": (ManifoldSpline(t=4), 2, 4, "Pesenson 4.4"),
}


def sites(side: int, on_sphere: bool) -> np.ndarray:
    if not on_sphere:
        return np.indices((side, side)).reshape(2, -1).T / (side - 1)
    return fibonacci_sphere(side**2)


def target(X: np.ndarray, spline) -> np.ndarray:
    values = np.sin(3 * X + 1) * np.cos(2 * X[:, ::-1])
    return values if isinstance(spline, VectorSpline) else values[:, 0]


def main() -> None:
    figure, panels = plt.subplots(3, 3, figsize=(12, 10), layout="constrained")
    for ax, (name, (spline, norm, rate, source)) in zip(panels.flat, FAMILIES.items()):
        on_sphere = isinstance(spline, ManifoldSpline)
        T, fills, errors = sites(200, on_sphere), [], []
        for side in (8, 12, 18, 27, 40):
            X = sites(side, on_sphere)
            error = (
                spline.set_params(smoothing=0).fit(X, target(X, spline)).predict(T)
                - target(T, spline)
            ).ravel()
            errors.append(np.linalg.norm(error, norm) / len(error) ** (1 / norm))
            fills.append(fill_distance(X, metric="sphere" if on_sphere else "euclidean"))
        measured = np.polyfit(np.log(fills), np.log(errors), 1)[0]
        report(f"{name}: rate", measured, ">=", rate, source)
        ax.loglog(fills, errors, "o-", label=f"measured: {measured:.2f}")
        ax.loglog(
            fills,
            errors[0] * (np.array(fills) / fills[0]) ** rate,
            "k--",
            label=f"proven: {rate}\n{source}",
        )
        ax.set(title=name, xlabel="fill distance", ylabel="error")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.legend(fontsize=8)
    figure.savefig("convergence.png", dpi=90)
    print("saved convergence.png")


if __name__ == "__main__":
    main()
