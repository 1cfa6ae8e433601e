"""Making a typer command of a function that takes groups of flags and returns its result."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup

from dtrace._cli import terminal

Summary = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class _Printing:
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False


class _PlainHelp:
    """Help shows no Python type for a switch, which takes no value, or for an argument."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
            elif isinstance(parameter, TyperArgument):
                # Its metavar is its name, and typer has no setting for the type beside it.
                vars(parameter)["display_type_rich"] = lambda ctx: None
        return parameters


class Group(_PlainHelp, TyperGroup):
    pass


class _Command(_PlainHelp, TyperCommand):
    pass


def register(app: typer.Typer, name: str, run: Callable[..., Summary | None]) -> None:
    """Add a command. A parameter that is a dataclass stands for one flag for each of its fields.

    The last paragraph of the docstring, the example, goes below the flags.
    """
    own = inspect.signature(run).parameters
    groups: dict[str, Any] = {
        key: p.annotation for key, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    groups["printing"] = _Printing
    members = {key: inspect.signature(group).parameters for key, group in groups.items()}
    flags = [parameter for key, parameter in own.items() if key not in groups]
    flags += [parameter for parameters in members.values() for parameter in parameters.values()]

    def command(**values: Any) -> None:
        for key, group in groups.items():
            values[key] = group(**{member: values.pop(member) for member in members[key]})
        printing = values.pop("printing")
        terminal.shows_progress, terminal.prints_json = not printing.quiet, printing.json
        if (summary := run(**values)) is not None:
            terminal.print_summary(summary)

    keywords = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    description, _, example = inspect.cleandoc(run.__doc__ or "").rpartition("\n\n")
    paragraphs = (" ".join(paragraph.split()) for paragraph in description.split("\n\n"))
    epilog = " ".join(example.split())
    app.command(name, cls=_Command, help="\n\n".join(paragraphs), epilog=epilog)(command)
