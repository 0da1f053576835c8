"""Measure what covariates, known errors, robust losses and bounds gain, and what they cost."""

import numpy as np
from common import franke, report, rmse, timed, unit_vectors

from skspline import DuchonSpline, ManifoldSpline


def lapse_rate(rng: np.random.Generator) -> None:
    sites = unit_vectors(rng, 100_000)
    height = 1500 * np.maximum(np.sin(9 * sites[:, 0]) * np.cos(7 * sites[:, 1]), 0)
    height += rng.exponential(200, len(sites))
    y = 30 * (1 - sites[:, 2] ** 2) + 3 * np.sin(8 * sites[:, 0]) + rng.normal(0, 1, len(sites))
    X, cooled = np.column_stack([sites, height]), y - 0.0065 * height
    plain = timed(lambda: ManifoldSpline().fit(sites, y), 2)[0]
    seconds, spline = timed(lambda: ManifoldSpline(covariates=[3]).fit(X, cooled), 2)
    report(
        "Lapse rate, 1e5 on the sphere: time / without",
        seconds / plain,
        "<=",
        1.3,
        f"{seconds:.1f} s",
    )
    later, std = timed(lambda: spline.covariate_std_[0])
    error = abs(spline.covariate_coef_[0] + 0.0065) / std
    report("  its error / standard error", error, "<=", 1, f"{std:.2g}, in {later:.1f} s more")


def known_errors(rng: np.random.Generator) -> None:
    hits: dict[float | None, list[np.ndarray]] = {1: [], None: []}
    for _ in range(1000):
        x, errors = rng.random((8, 1)), rng.uniform(0.1, 0.3, 8)
        y, t = np.sin(6 * x[:, 0]) + rng.normal(0, errors), rng.uniform(x.min(), x.max(), (20, 1))
        for noise, found in hits.items():
            mean, std = DuchonSpline(noise_std=noise).fit(x, y, errors**-2).predict(t, True)
            found.append(np.abs(mean - np.sin(6 * t[:, 0])) < 1.96 * std)
    known, unknown = (float(np.mean(found)) for found in hits.values())
    report("Coverage from 8 points of known error", known, ">=", 0.9, f"{unknown:.2f} if unknown")


def outliers(rng: np.random.Generator, n: int, share: float, repeats: int) -> None:
    def once() -> list[float]:
        X, T = rng.random((n, 2)), rng.random((5000, 2))
        clean = franke(X) + rng.normal(0, 0.05, n)
        y = clean + (rng.random(n) < share) * rng.uniform(0.5, 2, n)
        fits = (
            timed(lambda: DuchonSpline(loss="cauchy").fit(X, y)),
            timed(lambda: DuchonSpline().fit(X, clean)),
        )
        return [x for seconds, fit in fits for x in (seconds, rmse(fit.predict(T), franke(T)))]

    seconds, error, plain_seconds, least = np.mean([once() for _ in range(repeats)], axis=0)
    name = f"Cauchy, {share:.0%} outliers in {n:,}"
    report(f"{name}: error / clean", error / least, "<=", 1.3 if share else 1.1)
    report("  time / plain", seconds / plain_seconds, "<=", 6, f"{seconds:.2f} s")


def rain(rng: np.random.Generator, noise: float) -> None:
    X = rng.random((20_000, 2))
    field = np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1]) + 0.3 * np.sin(23 * X.sum(axis=1))
    y = np.maximum(field - np.median(field), 0) * rng.lognormal(0, noise, len(X))
    plain = timed(lambda: DuchonSpline().fit(X, y), 2)[0]
    seconds = timed(lambda: DuchonSpline(bounds=(0, None)).fit(X, y), 2)[0]
    report(
        f"20,000 gauges, noise {noise:.0%}: time / plain",
        seconds / plain,
        "<=",
        15,
        f"{seconds:.1f} s",
    )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    lapse_rate(generator)
    known_errors(generator)
    for size, count in ((500, 20), (100_000, 1)):
        for part in (0.0, 0.05, 0.1):
            outliers(generator, size, part, count)
    for spread in (0.0, 0.1, 0.4):
        rain(generator, spread)
