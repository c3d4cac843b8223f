"""Tune a spam filter, local-concentration features and an SVM, as He, Mi and Tan (2013) did with fireworks.

    python examples/spam.py path/to/PU123ACorpora.tar.gz [--corpora pu1 pu2 pu3 pua] [--folds 10]

Each test fold stays out of its search. Strategy 1 scores a setting on one validation part, and strategy 2 by
cross-validation over all nine training parts. The features are inferred from the survey's section 9.3; the
ranges, and the untuned setting, are fwax's.
"""

import functools

import numpy as np
from drawing import parser_for
from scipy import sparse, special
from sklearn import metrics
from sklearn.svm import SVC
from spam_corpus import read_corpus

import fwax

BOUNDS = {
    "percent": fwax.Box(1, 100),
    "theta": fwax.Box(0, 0.5),
    "windows": fwax.Box(1, 10, integer=True),
    "C": fwax.Box(0.1, 100, log=True),
    "gamma": fwax.Box(0.1, 100, log=True),
}
UNTUNED = {"percent": 50, "theta": 0, "windows": 3, "C": 1, "gamma": 1}
# Accuracy in percent, untuned and by fireworks, from the survey's Tables 10 (strategy 1) and 11 (strategy 2).
PAPER = {
    "pu1": ((95.87, 96.33), (96.67, 98.57)),
    "pu2": ((94.79, 95.35), (90.71, 98.57)),
    "pu3": ((96.03, 96.18), (95.37, 97.56)),
    "pua": ((94.91, 95.53), (93.64, 97.73)),
}


class SpamFilter:
    def __init__(self, corpus):
        self.corpus = corpus
        self.presence, self.term_statistics = functools.cache(self._presence), functools.cache(self._term_statistics)

    def _presence(self, windows):
        """Which terms occur in each window of each message: a row per window."""
        pieces = [np.unique(piece) for message in self.corpus.messages for piece in np.array_split(message, windows)]
        ends = np.cumsum([0, *map(len, pieces)])
        return sparse.csr_array((np.ones(ends[-1]), np.concatenate(pieces), ends), (len(pieces), self.corpus.terms))

    def _term_statistics(self, parts):
        """From these parts only: percentiles by information gain, and P(term | legitimate) - P(term | spam)."""
        classes = np.isin(self.corpus.part, parts) & np.stack([~self.corpus.is_spam, self.corpus.is_spam])
        present, sizes = classes.astype(float) @ self.presence(1), classes.sum(axis=1, keepdims=True)
        uncertainty = sum(special.entr(n).sum(axis=0) - special.entr(n.sum(axis=0)) for n in (present, sizes - present))
        seen = present.any(axis=0)
        places = np.argsort(np.argsort(np.where(seen, uncertainty, np.inf), kind="stable"))
        return 100 * places / seen.sum(), present[0] / sizes[0] - present[1] / sizes[1]

    def predict(self, setting, training, testing):
        """Train on some parts; return the true and the predicted labels of the part `testing`."""
        percentile, tendency = self.term_statistics(training)
        detectors = (percentile < setting["percent"]) & (np.stack([tendency, -tendency]) > setting["theta"])
        windows = self.presence(setting["windows"])
        shares = windows @ detectors.T.astype(float) / np.maximum(np.diff(windows.indptr), 1)[:, None]
        features, labels = shares.reshape(len(self.corpus.messages), -1), self.corpus.is_spam
        train, test = np.isin(self.corpus.part, training), self.corpus.part == testing
        model = SVC(C=setting["C"], gamma=setting["gamma"]).fit(features[train], labels[train])
        return labels[test], model.predict(features[test])

    def tune(self, training, strategy, budget):
        def error(setting):
            held_out = training[-1:] if strategy == 1 else training
            pairs = [self.predict(setting, without(training, part), part) for part in held_out]
            return np.mean(np.not_equal(*np.hstack(pairs)))

        algorithm = fwax.FWA(fireworks=3, sparks=10, gaussian_sparks=2, amplitude=0.5)
        return fwax.minimize(error, BOUNDS, algorithm=algorithm, budget=budget, x0=UNTUNED).x

    def scores(self, strategy, folds, budget):
        """Precision, recall, accuracy and F1 in percent, over the test folds. Strategy 0 does not tune."""
        pairs = []
        for testing in range(1, folds + 1):
            training = without(range(1, 11), testing)
            pairs.append(
                self.predict(self.tune(training, strategy, budget) if strategy else UNTUNED, training, testing)
            )
        measures = metrics.precision_score, metrics.recall_score, metrics.accuracy_score, metrics.f1_score
        return [100 * measure(*np.hstack(pairs)) for measure in measures]


def without(parts, part):
    return tuple(other for other in parts if other != part)


if __name__ == "__main__":
    parser = parser_for(__doc__, figure=False)
    parser.add_argument("path", help="PU123ACorpora.tar.gz, or the folder it was unpacked into")
    parser.add_argument("--corpora", nargs="+", type=str.lower, choices=PAPER, default=["pu1", "pu2"])
    parser.add_argument("--folds", type=int, choices=range(1, 11), default=3, help="test folds (default: 3)")
    parser.add_argument("--budget", type=int, default=60, help="settings tried per search (default: 60)")
    options = parser.parse_args()
    try:
        filters = {name: SpamFilter(read_corpus(options.path, name)) for name in options.corpora}
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print("corpus  tuning      precision  recall  accuracy      F1  paper's accuracy")
    for name, spam_filter in filters.items():
        for strategy, label in enumerate(("none", "strategy 1", "strategy 2")):
            scores = "{:11.2f}{:8.2f}{:10.2f}{:8.2f}".format(
                *spam_filter.scores(strategy, options.folds, options.budget)
            )
            paper = PAPER[name][strategy - 1][1] if strategy else " and ".join(str(table[0]) for table in PAPER[name])
            print(f"{name:8}{label:10}{scores}  {paper}", flush=True)
