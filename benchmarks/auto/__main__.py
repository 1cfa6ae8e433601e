"""Race `penalty="auto"` on whole problems, on one thread. The tables hold every kept run."""

from dataclasses import replace

from benchmarks.auto.races import JOBS, Race
from benchmarks.auto.tables import TABLES
from benchmarks.harness import publish
from benchmarks.real import command


def main() -> None:
    parser = command.parser("python -m benchmarks.auto", __doc__, JOBS)
    parser.add_argument("--torch", metavar="PYTHON", help="a Python with PyTorch, if not this one")
    parser.add_argument("--patient", action="store_true", help="do not stop the release early")
    options = command.parse(parser, JOBS)
    with command.runner(options) as runner:
        race = Race(runner, options.torch, options.patient)
        ran = command.each(race.run, options)
        reader = replace(race, runner=replace(runner, sides=()))
        results = {job: ran.get(job) or reader.run(job) for job in JOBS}
    for name, make in TABLES.items():
        publish(name, f"\n{make(results)}\n", write=options.write)
    command.report(results)


if __name__ == "__main__":
    main()
