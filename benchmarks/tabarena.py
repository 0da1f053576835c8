"""Score SplineClassifier on six tables of TabArena, beside the published scores.

TabArena repeats a 3-fold cross-validation ten times, on folds that are not public. This runs one,
whose score may differ from that mean by a tenth.
"""

import pandas as pd
from common import data_folder
from sklearn.model_selection import StratifiedKFold, cross_val_score

from skspline import SplineClassifier

if __name__ == "__main__":
    folder = data_folder(__doc__) / "tabarena"
    published = pd.read_csv(folder / "published.csv").query("task != 'regression'")
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    print("table                            metric   skspline CatBoost TabPFN  TabFM")
    for name, task, metric, _, *theirs in published.itertuples(index=False):
        table, is_binary = pd.read_csv(folder / f"{name}.csv.gz"), task == "binary"
        scoring = "roc_auc" if is_binary else "neg_log_loss"
        X, y = table.iloc[:, :-1], table.iloc[:, -1]
        scores = cross_val_score(SplineClassifier(), X, y, cv=folds, scoring=scoring, n_jobs=-1)
        figures = "".join(f"{x:8.4f}" for x in (is_binary - scores.mean(), *theirs))
        print(f"{name:<33}{metric:<9}{figures}", flush=True)
