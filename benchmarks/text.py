"""The accuracy of the features of --text, beside TfidfVectorizer's unigrams and bigrams.

Both kinds of features of CLINC150 go to the same LinearSVC, so that only they are compared.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.svm import LinearSVC

from benchmarks.harness import publish, table
from dtrace._importer import Options, Source


def matrix(source: Source) -> Any:
    return sparse.vstack([batch.X for batch in source.batches()], format="csr")


def compare(requests: dict[str, Any], folder: Path) -> str:
    train, test = (
        pd.DataFrame(requests[part], columns=["text", "label"]) for part in ("train", "test")
    )
    train.to_csv(train_file := f"{folder}/train.csv", index=False)
    test.to_csv(test_file := f"{folder}/test.csv", index=False)
    source = Source([train_file], Options(target=("label",), text=("text",)))
    vectorizer = TfidfVectorizer(ngram_range=(1, 2))
    features = {
        "`--text`": (
            matrix(source),
            matrix(Source([test_file], Options(), like=source.recipe)),
        ),
        "`TfidfVectorizer(ngram_range=(1, 2))`": (
            vectorizer.fit_transform(train["text"]),
            vectorizer.transform(test["text"]),
        ),
    }
    rows = [
        [
            name,
            X.shape[1],
            LinearSVC(random_state=0).fit(X, train["label"]).score(new, test["label"]),
        ]
        for name, (X, new) in features.items()
    ]
    return table(["features", "number", "test accuracy"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, help="a folder with a clone of clinc/oos-eval")
    parser.add_argument("--write", action="store_true", help="put the table in the docs")
    options = parser.parse_args()
    requests = json.loads((options.sources / "oos-eval/data/data_full.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:
        publish("text", compare(requests, Path(scratch)), write=options.write)


if __name__ == "__main__":
    main()
