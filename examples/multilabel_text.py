"""Tag short texts with several labels each, from sparse word counts.

The twelve tags belong to three subjects, and the trace norm lets those of a subject share what they
learn. The texts are made up here; real ones go through the same pipeline.
"""

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import f1_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MultiLabelBinarizer

import dtrace

SUBJECTS = {
    ("baking", "dinner", "food", "recipe"): "flour oven butter simmer garlic dough salt whisk",
    ("astronomy", "physics", "science", "space"): "orbit comet lens galaxy lunar probe star dust",
    ("hiking", "holiday", "outdoors", "travel"): "trail tent summit ferry map boots valley camp",
}
FILLER = [f"word{number}" for number in range(500)]
rng = np.random.default_rng(0)


def write_text() -> tuple[str, list[str]]:
    """A text on some of the subjects, by an author who forgets one tag in ten."""
    words, tags = list(rng.choice(FILLER, 12)), []
    for subject_tags, vocabulary in SUBJECTS.items():
        if rng.random() < 0.4:
            words.extend(rng.choice(vocabulary.split(), 4))
            tags.extend(tag for tag in subject_tags if rng.random() < 0.9)
    return " ".join(words), tags


texts, tags = zip(*(write_text() for _ in range(800)), strict=True)
binarizer = MultiLabelBinarizer()
Y = binarizer.fit_transform(tags)  # A 0/1 matrix selects the multi-label loss.

tagger = make_pipeline(TfidfVectorizer(), dtrace.LogisticRegression(alpha_ratio=0.15))
tagger.fit(texts[:600], Y[:600])

print(f"test F1: {f1_score(Y[600:], tagger.predict(texts[600:]), average='micro'):.3f}")
print(f"rank: {tagger[-1].result_.rank}")
text = "whisk the butter into the flour"
print(f"{text!r}:", *binarizer.inverse_transform(tagger.predict([text]))[0])
