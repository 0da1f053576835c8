"""Run xRFM on the twenty tables.

It needs PyTorch, so no extra installs it. Run `pip install xrfm pandas` first.
"""

import contextlib
import io
from functools import partial

import numpy as np
import pandas as pd
from common import data_folder, rmse, timed
from table_data import Split, split, table_paths


def xrfm(case: Split) -> np.ndarray:
    """Predict by xRFM at its defaults, on standardised and one-hot columns.

    A fifth of the training rows are kept for its validation.
    """
    import torch
    from xrfm import xRFM

    n, both = len(case.y), pd.get_dummies(pd.concat([case.X, case.T])).to_numpy(float)
    both = (both - both[:n].mean(axis=0)) / np.where(
        np.ptp(both[:n], axis=0), both[:n].std(axis=0), 1
    )
    X, y = (
        torch.tensor(a, dtype=torch.float32)
        for a in (both, (case.y - case.y.mean()) / case.y.std())
    )
    model, cut = xRFM(device="cpu", tuning_metric="mse"), 4 * n // 5
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model.fit(X[:cut], y[:cut, None], X[cut:n], y[cut:, None])
        return case.y.mean() + case.y.std() * np.ravel(model.predict(X[n:]))


if __name__ == "__main__":
    for name, path in table_paths(data_folder(__doc__)).items():
        case = split(path)
        seconds, found = timed(partial(xrfm, case))
        print(f"{name:<14}{rmse(found, case.truth):9.4g}{seconds:7.1f}", flush=True)
