"""Kill a fit without warning, then finish it from its checkpoint by making the same call again."""

import logging
import os
import signal
import subprocess
import sys
import tempfile

import numpy as np

import dtrace
from dtrace.datasets import make_correlated_classes

X, y = make_correlated_classes(n_classes=12, n_features=20, rows_per_class=40)


def fit(checkpoint: str | None) -> dtrace.LogisticRegression:
    return dtrace.LogisticRegression(checkpoint=checkpoint).fit(X, y)


class PowerCut(logging.Handler):
    """Kills this process at the fourth line of progress, with no chance to tidy up."""

    lines = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.lines += 1
        if self.lines == 4:
            os.kill(os.getpid(), signal.SIGKILL)


def doomed_child(checkpoint: str) -> None:
    logging.basicConfig(level="INFO", format="first try   %(message)s", stream=sys.stdout)
    logging.getLogger("dtrace").addHandler(PowerCut())
    fit(checkpoint)


def parent() -> None:
    undisturbed = fit(checkpoint=None)
    with tempfile.TemporaryDirectory() as checkpoint:
        child = subprocess.run([sys.executable, __file__, checkpoint])
        print(f"killed by signal: {-child.returncode}")

        logging.basicConfig(level="INFO", format="second try  %(message)s", stream=sys.stdout)
        resumed = fit(checkpoint)
    difference = np.abs(resumed.coef_ - undisturbed.coef_).max()
    print(f"difference from an undisturbed fit: {difference:.1e}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        doomed_child(sys.argv[1])
    else:
        parent()
