"""Score AutoSpline and SplineClassifier on twelve tables of TabArena, beside the published scores.

TabArena repeats a 3-fold cross-validation ten times, on folds that are not public. This runs one,
whose score may differ from that mean by a tenth.
"""

import pandas as pd
from common import data_folder
from scipy import stats
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

from skspline import AutoSpline, SplineClassifier

TASKS = {
    "regression": (AutoSpline(), KFold, "neg_root_mean_squared_error"),
    "binary": (SplineClassifier(), StratifiedKFold, "roc_auc"),
    "multiclass": (SplineClassifier(), StratifiedKFold, "neg_log_loss"),
}

if __name__ == "__main__":
    folder, errors = data_folder(__doc__) / "tabarena", []
    print("table                            metric    skspline  CatBoost    TabPFN     TabFM")
    for name, task, metric, _, *theirs in pd.read_csv(folder / "published.csv").itertuples(False):
        table, (model, splitter, scoring) = pd.read_csv(folder / f"{name}.csv.gz"), TASKS[task]
        X, y, folds = (
            table.iloc[:, :-1],
            table.iloc[:, -1],
            splitter(3, shuffle=True, random_state=0),
        )
        scores = cross_val_score(model, X, y, cv=folds, scoring=scoring, n_jobs=-1)
        figures = (task == "binary") - scores.mean(), *theirs
        print(f"{name:<33}{metric:<9}", *(f"{x:9.4g}" for x in figures), flush=True)
        errors += [[x / theirs[0] for x in figures]] * (task == "regression")
    print(f"{'RMSE over that of CatBoost':<42}", *(f"{x:9.3f}" for x in stats.gmean(errors)))
