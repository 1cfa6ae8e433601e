"""Passes, rounds, time and peak memory of each solver, from a store on a two-worker cluster."""

import tempfile
from pathlib import Path

import dtrace
from benchmarks import workloads
from benchmarks.harness import machine, publish, table
from benchmarks.judge import certify
from benchmarks.running import on_cluster

WORKLOADS = ["tall", "fashion", "paper"]
CAP = 15
HEADER = ["workload", "solver", "passes", "rounds", "seconds", 'time over "auto"', "gap"]
HEADER += ["independent gap", "driver, MB", "worker, MB"]


def main() -> None:
    parser = workloads.parser(__doc__)
    parser.add_argument("names", nargs="*", default=WORKLOADS)
    parser.add_argument("--cap", type=float, default=CAP, help="each other solver's seconds")
    parser.add_argument("--r1d", action="store_true", help="also run the reference solver")
    options = parser.parse_args()

    rows, histories, cap = [], {}, options.cap / (20 if options.quick else 1)
    for name in options.names:
        X, y, ratio = workloads.load(name, options)
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(scratch) / "train.zarr"
            dtrace.write_dataset(store, X, y)
            auto = on_cluster(store, {"alpha_ratio": ratio})
            outcomes = {"auto": auto}
            for solver in ("prox", "r1d") if options.r1d else ("prox",):
                outcomes[solver] = on_cluster(store, {"alpha_ratio": ratio, "solver": solver}, cap)

        histories[name] = {solver: run.history for solver, run in outcomes.items()}
        for solver, run in outcomes.items():
            model, last, more = run.model, run.history[-1], "" if run.model else "over "
            judged = (
                certify(X, y, model.coef_, model.intercept_, model.alpha_)[1] if model else None
            )
            rows.append(
                [
                    *(
                        f"`{name}`",
                        f'`"{solver}"`',
                        f"{more}{last.passes:,}",
                        f"{more}{last.rounds:,}",
                    ),
                    *(f"{more}{run.seconds:.1f}", f"{more}{run.seconds / auto.seconds:.1f}"),
                    *(f"{last.gap:.1e}", "" if judged is None else f"{judged:.1e}"),
                    *(run.driver_bytes // 10**6, run.worker_bytes // 10**6),
                ]
            )
            print(*rows[-1], sep="  ", flush=True)
    publish("solvers", f"{table(HEADER, rows)}\n\nMeasured on {machine()}.", write=options.write)
    if options.write:
        # Imported late, or matplotlib would count in the memory of every process.
        from benchmarks.figures import draw_convergence

        draw_convergence(histories, tol=1e-4)


if __name__ == "__main__":
    main()
