"""Brings the state in an old pickle up to the present format, one version at a time."""

from collections.abc import Callable

from skspline.utils._typing import Plain


def _from_1(state: Plain) -> Plain:
    if "smoothing" in state:  # a regressor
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
    else:  # SplineFeatures kept its length scale in the frame alone
        settings["length_scale"] = None
    return {**state, "_fitted": fitted}


MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {1: _from_1}
FORMAT_VERSION = len(MIGRATIONS) + 1
