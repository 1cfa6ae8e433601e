"""Race single fits against scikit-learn on real problems, on one thread."""

from dataclasses import replace

from benchmarks.harness import publish
from benchmarks.real import command
from benchmarks.real.races import ENTRANTS, PROBLEMS, race
from benchmarks.real.tables import TABLES


def main() -> None:
    parser = command.parser("python -m benchmarks.real", __doc__, PROBLEMS)
    parser.add_argument("--only", action="append", choices=TABLES, help="a table; may be repeated")
    options = command.parse(parser, PROBLEMS)
    tables = options.only or list(TABLES)
    with command.runner(options) as runner:
        ran = command.each(lambda name: race(runner, name, tables), options)
        reader = replace(runner, sides=())
        results = {name: ran.get(name) or race(reader, name, tables) for name in PROBLEMS}
    for table in tables:
        entrants = {name: results[name] for name in ENTRANTS[table]}
        publish(f"real-{table}", f"\n{TABLES[table](entrants)}\n", write=options.write)
    command.report(results)


if __name__ == "__main__":
    main()
