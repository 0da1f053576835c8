"""Results of mgcv, fields, GMT and high-precision solves."""

import json

import pytest
from helpers import SHARED, assert_close

import skspline

# Other folders hold cases of models that the package does not have.
CASES = sorted(
    path for folder in ("", "covariates") for path in (SHARED / "reference" / folder).glob("*.json")
)


@pytest.mark.parametrize("path", CASES, ids=[path.stem for path in CASES])
def test_reference_case(path):
    case = json.loads(path.read_text())
    spline, tol = getattr(skspline, case["estimator"])(**case["params"]), case["tol"]
    if "observations" in case:
        spline.fit_functionals(
            [
                (getattr(skspline.functionals, o["functional"])(*o["args"]), o["values"])
                for o in case["observations"]
            ]
        )
    else:
        spline.fit(case["X"], case["y"], case.get("sample_weight"))
    X = case["X_test"]
    assert_close(spline.predict(X), case["expected"], tol)
    extras = {
        "covariate_coef": lambda: spline.covariate_coef_,
        "edf": lambda: spline.edf_,
        "seminorm": lambda: spline.seminorm_,
        "power_function": lambda: spline.power_function(X),
        "std_over_noise": lambda: spline.predict(X, return_std=True)[1] / spline.noise_std_,
    }
    for name in extras.keys() & case.keys():
        assert_close(extras[name](), case[name], tol)
    if "chosen_by" in case:
        spline.set_params(smoothing=case["chosen_by"])
        spline.fit(case["X"], case["y"], case.get("sample_weight"))
        assert_close(spline.predict(X), case["expected"], 2e-3)
        assert_close(spline.smoothing_, case["params"]["smoothing"], 2e-3)
