"""Spark's side of `benchmarks.spark`, run as a script by a Python that has pyspark.

    python spark_fit.py FILE FEATURES ALPHA CORES BLAS

It prints a line that starts with "ready", and then fits until it is killed. Each iteration's
objective is in the optimiser's log, on standard output too.
"""

import os
import sys
from pathlib import Path
from tempfile import gettempdir

import numpy as np
from pyspark.ml.classification import LogisticRegression
from pyspark.ml.functions import array_to_vector
from pyspark.sql import SparkSession

WARM_UP_ROWS, WARM_UP_ITERATIONS = 2_000, 20
LOGGING = """
rootLogger.level = error
rootLogger.appenderRef.out.ref = out
appender.out.type = Console
appender.out.name = out
logger.optimiser.name = breeze.optimize.LBFGS
logger.optimiser.level = info
"""


def session(cores: int, blas: str) -> SparkSession:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    logging = Path(gettempdir()) / "log4j2.properties"
    logging.write_text(LOGGING)
    java = {
        "dev.ludovic.netlib.blas.nativeLibPath": blas,
        "log4j2.configurationFile": logging,
        "java.io.tmpdir": gettempdir(),
    }
    settings = {
        "spark.master": f"local[{cores}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": "6g",
        "spark.driver.extraJavaOptions": " ".join(f"-D{key}={java[key]}" for key in java),
    }
    return SparkSession.builder.config(map=settings).getOrCreate()


def check_blas(spark: SparkSession, blas: str) -> None:
    """Spark falls back to Java's own loops with no more than a warning."""
    routines = getattr(getattr(spark._jvm.org.apache.spark.ml.linalg, "BLAS$"), "MODULE$")
    used = routines.nativeBLAS().getClass().getSimpleName()
    mapped = Path(f"/proc/{spark.sparkContext._gateway.proc.pid}/maps").read_text()
    if used != "JNIBLAS" or blas not in mapped:
        raise SystemExit(f"Spark did not load {blas}: it uses {used}")


def warm_up(estimator: LogisticRegression, sample) -> None:
    """Let Java compile its loops, and check that Spark's objective is dtrace's."""
    model = estimator.fit(sample, {estimator.maxIter: WARM_UP_ITERATIONS})
    rows, W = sample.collect(), model.coefficientMatrix.toArray()
    scores = np.array([row.features.toArray() for row in rows]) @ W.T + model.interceptVector.values
    own = scores[np.arange(len(rows)), [int(row.label) for row in rows]]
    objective = np.mean(np.logaddexp.reduce(scores, axis=1) - own)
    objective += estimator.getRegParam() * np.square(W).sum() / 2
    np.testing.assert_allclose(model.summary.objectiveHistory[-1], objective, rtol=1e-6)


def main(file: str, features: str, alpha: str, cores: str, blas: str) -> None:
    spark = session(int(cores), blas)
    check_blas(spark, blas)
    if file.endswith(".parquet"):
        rows = spark.read.parquet(file).select("label", array_to_vector("x").alias("features"))
    else:
        rows = spark.read.load(file, "libsvm", numFeatures=features)
    rows = rows.repartition(int(cores)).cache()
    estimator = LogisticRegression(
        family="multinomial", regParam=float(alpha), standardization=False, tol=0, maxIter=10**6
    )
    warm_up(estimator, rows.sample(min(1.0, WARM_UP_ROWS / rows.count()), seed=0).cache())
    print(f"ready Spark {spark.version} with {Path(blas).name}", flush=True)
    estimator.fit(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
