"""Tune a scikit-learn classifier over mixed variables, beside Optuna's TPE at equal calls.

    python examples/tuning.py

The score is a small pipeline's cross-validated area under the ROC curve, on the Wisconsin breast cancer data that
scikit-learn ships (Wolberg, Street and Mangasarian, UCI repository).
"""

import warnings

import numpy as np
from drawing import parser_for
from sklearn import datasets, decomposition, exceptions, model_selection, pipeline, preprocessing, svm
from sklearn.metrics import roc_auc_score

import fwax

FEATURES, LABELS = datasets.load_breast_cancer(return_X_y=True)
SCALERS = {
    "standard": preprocessing.StandardScaler,
    "range": preprocessing.MinMaxScaler,
    "robust": preprocessing.RobustScaler,
}
KERNELS = ["rbf", "poly", "sigmoid"]
SPACE = {
    "scaler": fwax.Choice(list(SCALERS)),
    "components": fwax.Box(1, 30, integer=True),
    "kernel": fwax.Choice(KERNELS),
    "C": fwax.Box(1e-3, 1e3, log=True),
    "gamma": fwax.Box(1e-4, 1, log=True),
}


def error(settings):
    """One less the area under the ROC curve."""
    classifier = svm.SVC(kernel=settings["kernel"], C=settings["C"], gamma=settings["gamma"], max_iter=20_000)
    model = pipeline.make_pipeline(SCALERS[settings["scaler"]](), decomposition.PCA(settings["components"]), classifier)
    with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
        margins = model_selection.cross_val_predict(model, FEATURES, LABELS, cv=3, method="decision_function")
    return 1 - roc_auc_score(LABELS, margins)


def by_fwax(calls, seed):
    return fwax.minimize(error, SPACE, budget=calls, seed=seed, progress=False)


def by_optuna(calls, seed):
    import optuna

    def suggested(trial):
        return {
            "scaler": trial.suggest_categorical("scaler", list(SCALERS)),
            "components": trial.suggest_int("components", 1, 30),
            "kernel": trial.suggest_categorical("kernel", KERNELS),
            "C": trial.suggest_float("C", 1e-3, 1e3, log=True),
            "gamma": trial.suggest_float("gamma", 1e-4, 1, log=True),
        }

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(lambda trial: error(suggested(trial)), n_trials=calls)
    return study.best_value


if __name__ == "__main__":
    parser = parser_for(__doc__, figure=False)
    parser.add_argument("--calls", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    seeds = range(options.seeds)
    errors = {
        "fwax": [by_fwax(options.calls, s).fun for s in seeds],
        "Optuna": [by_optuna(options.calls, s) for s in seeds],
    }
    for name, found in errors.items():
        print(f"{name:7} 1 - AUC: median {np.median(found):.5f}, from {min(found):.5f} to {max(found):.5f}")
