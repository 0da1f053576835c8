"""Brings the state in an old pickle up to the present format, one version at a time."""

from collections.abc import Callable

import numpy as np

from skspline.utils._typing import Plain


def _from_1(state: Plain) -> Plain:
    if "smoothing" in state:  # It is a regressor.
        unstated = dict.fromkeys(
            ("covariates", "noise_std", "bounds", "monotonic_cst", "tile_size")
        )
        state = {**state, **unstated, "loss": "squared_error"}
    if "_fitted" not in state:
        return state
    fitted = dict(state["_fitted"])
    settings = fitted["settings"] = dict(fitted["settings"])
    if "frame" in settings:
        settings.pop("n_features", None)
    if "model" in fitted:
        solution = dict(fitted["model"]["solution"])
        solution["determined"] = solution.pop("mix")
        fitted["model"] = {**fitted["model"], "solution": solution, "adjustments": {}}
        fitted["covariates"] = []
    else:  # SplineFeatures kept its length scale in the frame alone.
        settings["length_scale"] = None
    return {**state, "_fitted": fitted}


def _from_2(state: Plain) -> Plain:
    """Join the three levels of a fitted spline into one, and rename the parts of a table's."""
    fitted = dict(state.get("_fitted", {}))
    if "smoothing" in state:  # It is a regressor.
        state = {**state, "outlier_width": None, "duplicates": "auto"}
    if "categorical_features" in state:
        state = {**state, "kind": "auto"}
    if state.get("learned"):  # It is one of a table's splines.
        learned = {"warps": state["learned"]["warps"], "terms": state["learned"]["shape"]}
        state, fitted["settings"] = {**state, "learned": learned}, learned
    if "places" in fitted:
        fitted["quantiles"] = fitted.pop("places")
        return {**state, "_fitted": fitted}
    if "model" not in fitted:
        return state
    model = dict(fitted.pop("model"))
    adjustments = model.pop("adjustments")
    # Only a fit in memory recorded where its rows went. One on Dask reports no merged rows.
    positions = [origin["position"][origin["position"] >= 0] for origin in fitted["origins"]]
    state = {**state, "n_merged_": sum(len(p) - len(np.unique(p)) for p in positions)}
    if model["data"]:
        loss = "squared_error" if adjustments.get("trust") is None else state["loss"]
        model["data"] = {"noise_std": None, **model["data"], "loss": loss}
    joined = {
        **fitted,
        **model,
        "fixed_noise": adjustments.get("noise_std"),
        "by_criterion": bool(np.any(adjustments.get("least_scale", 0.0))),
        "weight_factors": adjustments.get("trust"),
        "bounds": adjustments["bounds"] if adjustments.get("is_constrained") else None,
        "constrained": adjustments.get("pushed"),
        "responses": None,
        "attributes": {},
        "variation": None,
    }
    return {**state, "_fitted": joined}


MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1, 2: _from_2}
FORMAT_VERSION = len(MIGRATIONS) + 1
