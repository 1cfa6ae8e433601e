"""Requests, tagged words and tagged articles."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import scipy.sparse
from sklearn.feature_extraction.text import TfidfTransformer, TfidfVectorizer

from benchmarks.data.arrays import Arrays, coded, second_is_test, sparse

LEAST_WORDS_A_TAG, LEAST_ARTICLES_A_TAG, LEAST_USES_OF_A_FEATURE = 20, 5, 2


def clinc(file: Path) -> Arrays:
    requests, targets = _requests(file)
    return sparse(TfidfVectorizer(sublinear_tf=True).fit_transform(requests)) | targets


def clinc_embeddings(file: Path) -> Arrays:
    import wordllama

    requests, targets = _requests(file)
    # The package ships its default model, and finds the tokeniser only when pointed at itself.
    model = wordllama.WordLlama.load(
        cache_dir=Path(wordllama.__file__).parent, disable_download=True
    )
    return {"X": model.embed(requests, norm=True).astype(np.float16)} | targets


def brown(file: Path) -> Arrays:
    """Up to ten indicators a word: see `_indicators`."""
    numbers: dict[tuple[int, str], int] = {}
    columns, tags = [], []
    for words, tagged in _sentences(file):
        tags += map(_part_of_speech, tagged)
        columns += (numbers.setdefault(each, len(numbers)) for each in _indicators(words))
    starts = np.arange(0, len(columns) + 1, len(columns) // len(tags))
    X = scipy.sparse.csr_array((np.ones(len(columns), np.float32), columns, starts))
    uses, frequency = np.bincount(columns), Counter(tags)
    kept = [n for _, n in sorted(numbers.items()) if uses[n] >= LEAST_USES_OF_A_FEATURE]
    rows = np.flatnonzero([frequency[tag] >= LEAST_WORDS_A_TAG for tag in tags])
    return sparse(X[rows][:, kept]) | {"y": coded(np.array(tags)[rows])}


def citeulike(counts: Path, tagged: Path) -> Arrays:
    """Each line of both files starts with the number of entries that follow."""
    articles, tags = (
        [line.split()[1:] for line in f.read_text().splitlines()] for f in (counts, tagged)
    )
    words, times = np.array([each.split(":") for line in articles for each in line], int).T
    X = scipy.sparse.csr_array((times, words, np.cumsum([0, *map(len, articles)])))
    tags = [np.unique(np.array(each, int)) for each in tags if len(each) >= LEAST_ARTICLES_A_TAG]
    parts = np.ones(sum(map(len, tags))), np.concatenate(tags), np.cumsum([0, *map(len, tags)])
    Y = scipy.sparse.csc_array(parts, (X.shape[0], len(tags))).tocsr()
    rows = np.flatnonzero((X.sum(axis=1) > 0) & (Y.sum(axis=1) > 0))
    labels = sparse(Y[rows])
    labels = {f"Y_{key}": labels[key] for key in ("indices", "indptr", "shape")}
    return sparse(TfidfTransformer().fit_transform(X[rows])) | labels


def _requests(file: Path) -> tuple[list[str], Arrays]:
    """Those in scope. The validation requests are trained on."""
    parts = json.loads(file.read_text())
    train, test = parts["train"] + parts["val"], parts["test"]
    requests, intents = zip(*train, *test, strict=True)
    return list(requests), {"y": coded(intents), "is_test": second_is_test(train, test)}


def _sentences(file: Path) -> Iterator[tuple[tuple[str, ...], ...]]:
    with ZipFile(file) as corpus:
        for name in sorted(corpus.namelist()):
            if re.fullmatch(r"brown/c[a-r]\d\d", name):
                for line in filter(str.strip, corpus.read(name).decode().splitlines()):
                    yield tuple(zip(*(each.rsplit("/", 1) for each in line.split()), strict=True))


def _part_of_speech(tag: str) -> str:
    """Without the marks of foreign words, titles, headlines, citations and contractions."""
    return re.sub(r"^fw-|-(tl|hl|nc)|\+.*", "", tag)


def _indicators(words: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """For each word: four neighbours, its shape, a prefix, three suffixes, and itself."""
    padded = ["<s>", "<s>", *map(str.lower, words), "</s>", "</s>"]
    for at, written in enumerate(words, start=2):
        word, neighbours = padded[at], (padded[at + step] for step in (-1, -2, 1, 2))
        shape = written[0].isupper(), any(map(str.isdigit, word)), "-" in word
        yield from enumerate(
            [*neighbours, str(shape), word[:2], word[-1:], word[-2:], word[-3:], word]
        )
