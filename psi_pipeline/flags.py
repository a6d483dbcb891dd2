"""Declared options as command-line flags, and their help."""

import inspect
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from psi_pipeline.options import HEADINGS, Declared

Inputs = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="INPUT...", help="Files, folders, globs, archives, URLs or database URLs."
    ),
]
ConfigFile = Annotated[
    str | None,
    typer.Option("--config", metavar="FILE.toml", help="Options given here override it."),
]


class Grouped(TyperCommand):
    """Help with the options under their headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if not (record := parameter.get_help_record(ctx)):
                continue
            heading = getattr(parameter, "rich_help_panel", None) or "Options"
            if parameter.param_type_name == "argument":
                heading, record = "Arguments", (str(parameter.metavar), record[1])
            sections.setdefault(heading, []).append((record[0].partition(" / ")[0], record[1]))
        for heading in sorted(sections, key=lambda heading: heading == "Options"):
            with formatter.section(heading):
                formatter.write_dl(sections[heading])


def parameter_for(declared: Declared) -> inspect.Parameter:
    """A flag whose default is None, so that it overrides a config only when it is given."""
    about, flag = declared.option, "--" + declared.name.replace("_", "-")
    kinds = (declared.type, *get_args(declared.type))
    kind: Any = next((kind for kind in (bool, int, float) if kind in kinds), str)
    flags = about.flags or [f"{flag}/--no-{flag[2:]}" if kind is bool else flag]
    option = typer.Option(
        *flags,
        metavar=about.placeholder,
        help=about.help,
        show_default=False,
        rich_help_panel=about.group and HEADINGS[about.group],
    )
    annotation: Any = Annotated[(list[str] if about.is_repeatable else kind) | None, option]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(declared.name, keyword, default=None, annotation=annotation)
