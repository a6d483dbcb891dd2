"""The `psi` command. It imports the rest only when a command runs, so that --help is quick."""

import gc
import inspect
import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from psi_pipeline import __version__
from psi_pipeline.errors import PsiError, UsageError, explain_failure, printable
from psi_pipeline.flags import ConfigFile, Grouped, Inputs, parameter_for
from psi_pipeline.options import Group, declared_in
from psi_pipeline.pipeline.request import Request
from psi_pipeline.settings import Settings

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_MATCHING = Group.COMPARING, Group.CRYSTALS, Group.RADII, Group.EVENTS, Group.SOURCES


def _command(*groups: Group) -> Callable[[Callable[..., None]], Any]:
    """Register a command whose `**options` are those of the groups."""
    declared = list(declared_in(Request, Settings))
    added = [
        parameter_for(each) for group in groups for each in declared if each.option.group == group
    ]

    def register(function: Callable[..., None]) -> Any:
        own = [p for p in inspect.signature(function).parameters.values() if p.name != "options"]
        function.__annotations__.update({p.name: p.annotation for p in added})
        function.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        epilog = "Turn a config's switch off with --no-, as in --no-prune." * (
            Group.GROWING in groups
        )
        return app.command(cls=Grouped, epilog=epilog)(function)

    return register


def _say(text: str, error: bool = False) -> None:
    for line in text.split("\n"):
        print(printable(line), file=sys.stderr if error else sys.stdout, flush=True)


def _resolve(config: str | None, options: dict[str, Any]) -> Request:
    from psi_pipeline.config import resolve

    given = {name: value for name, value in options.items() if value is not None and value != []}
    if pairs := given.get("columns"):
        if wrong := [pair for pair in pairs if "=" not in pair]:
            raise UsageError(f"--column {wrong[0]}: expected ROLE=NAME, as in start=departure")
        given["columns"] = dict(pair.split("=", 1) for pair in pairs)
    return resolve(config, given)


def _execute(command: str, config_file: str | None, options: dict[str, Any]) -> None:
    from psi_pipeline.config import for_command
    from psi_pipeline.pipeline.prefect_server import configured_api

    request = for_command(_resolve(config_file, options), command)
    if configured_api() if request.prefect is None else request.prefect:
        from psi_pipeline.pipeline.prefect_flow import execute_as_flow

        summary = execute_as_flow(request)
    else:
        from psi_pipeline.pipeline.run import execute

        summary = execute(request)
    _say("\n".join(summary.lines()))
    if summary.failure:
        raise PsiError(summary.failure)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"psi-pipeline {__version__}")
        raise typer.Exit


@app.callback()
def _psi(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find and confirm duplicate crystals and timetables by their density fingerprints.

    Start with: psi run my_cifs/ --out results
    """


@_command(Group.RUNNING, Group.GROWING, *_MATCHING, Group.CURVES)
def run(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Find the duplicates, and write Parquet tables.

    \b
    psi run my_cifs/ --out results
    psi run shifts.csv --out results --time-tolerance 2min

    Run again on the same folder, it reads only what is new or changed.
    Exit status: 0 done, 1 failed or nothing read, 2 wrong usage.
    """
    _execute("run", config, {"inputs": inputs, **options})


@_command(Group.DATABASE, Group.RUNNING, *_MATCHING)
def check(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Say which new records a database has already, and which repeat each other.

    Gives the unique, novel, and unique-and-novel rates. Settings default to the database's own.
    """
    _execute("check", config, {"inputs": inputs, **options})


@_command(Group.NEIGHBORS, Group.DATABASE, Group.RUNNING, *_MATCHING)
def nearest(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Find what each record is nearly the same as, and by how much.

    Neighbours are the kept records of --against, or else of the inputs' other groups.
    """
    _execute("nearest", config, {"inputs": inputs, **options})


@_command(Group.RUNNING, Group.GROWING, Group.RADII, Group.SPACE, Group.SOURCES)
def density(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Estimate the density functions of crystals in 3D.

    ψ_k(t) is the fraction of space inside exactly k atoms, each grown by t.
    """
    _execute("density", config, {"inputs": inputs, **options})


@_command()
def schedule(config: Annotated[str, typer.Argument(metavar="FILE.toml")]) -> None:
    """Run a config on its cron schedule, until stopped.

    Uses the configured Prefect API, or a server of its own on 127.0.0.1.
    """
    _resolve(config, {})
    from psi_pipeline.scheduling import serve_schedule

    serve_schedule(config, _say)


@_command(*_MATCHING)
def compare(
    a: Annotated[str, typer.Argument(metavar="A", help="A file, or FILE#ID.")],
    b: Annotated[str, typer.Argument(metavar="B", help="A file, or FILE#ID.")],
    as_json: Annotated[bool, typer.Option("--json", help="Answer in JSON.")] = False,
    config: ConfigFile = None,
    **options: Any,
) -> None:
    """Say whether two records are duplicates, and why.

    Exits 0 for either verdict.
    """
    chosen = _resolve(config, options)
    import dataclasses
    import json

    from psi_pipeline.explain.comparison import explain_records
    from psi_pipeline.explain.loading import load_records

    one, other = load_records([a, b], chosen)
    found = explain_records(one, other, chosen.settings)
    if as_json:
        print(json.dumps(dataclasses.asdict(found), indent=2, allow_nan=False))
    else:
        _say(str(found))


@_command()
def report(folder: Annotated[str, typer.Argument(metavar="DIR")]) -> None:
    """Write DIR/report.html, which shows the duplicates and why."""
    from psi_pipeline.report.page import write_report

    _say(f"The report is {write_report(folder)}")


@_command()
def export(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The --out of a run or a check.")],
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            "--out",
            metavar="PATH",
            help=".csv, .tsv or .parquet for tables; .extxyz or .db for crystals; or a folder.",
        ),
    ],
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT",
            help="An input that its stored name does not open, such as a URL with its password.",
        ),
    ] = None,
    query: Annotated[
        str | None, typer.Option(metavar="SQL", help="The run's --query, which is not stored.")
    ] = None,
) -> None:
    """Write the kept records, with the number of copies of each.

    \b
    psi export results -o cleaned.csv
    psi export results -o cleaned_cifs

    The sources are read again, and must be as the run found them.
    """
    from psi_pipeline.exporting.run import export_folder
    from psi_pipeline.store.folder import Folder

    _say(str(export_folder(Folder(folder), output, source or [], query)))


@_command(Group.RADII, Group.EVENTS, Group.SOURCES, Group.SPACE)
def plot(
    record: Annotated[str, typer.Argument(metavar="INPUT", help="A file, or FILE#ID.")],
    output: Annotated[
        str, typer.Option("-o", "--output", "--out", metavar="FILE", help=".png, .svg or .pdf")
    ],
    kind: Annotated[
        str,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="all, curves, densigram, intervals, trapezoids, or space (a crystal in 3D).",
        ),
    ] = "all",
    k: Annotated[
        int | None, typer.Option("--k", min=1, help="The ψ_k to show as trapezoids.")
    ] = None,
    direction: Annotated[int, typer.Option(min=0, max=6, help="A crystal's projection.")] = 0,
    config: ConfigFile = None,
    **options: Any,
) -> None:
    """Draw a record's density functions."""
    chosen = _resolve(config, options)
    from psi_pipeline.explain.loading import load_records
    from psi_pipeline.explain.plots import check_plot, plot_record

    check_plot(output, kind)
    [found] = load_records([record], chosen, first_of_many=lambda note: _say(note, error=True))
    plot_record(found, output, kind, k, direction, chosen.settings)
    _say(f"Wrote {output}")


@_command()
def warm() -> None:
    """Compile all kernels now, so that no later command pauses for it.

    For container images and CI. PSI_CACHE_DIR says where they are kept.
    """
    from psi_pipeline.compiling.cache import cache_root
    from psi_pipeline.compiling.crew import EVERYTHING, crew_size, run_crew

    _say("Compiling any kernels that are not cached (a minute or two for all).", error=True)
    if failures := run_crew(EVERYTHING, crew_size() or 1):
        raise PsiError(f"not all kernels could be compiled: {failures}")
    _say(f"The kernels are in {cache_root()}")


def _terminate(number: int, _frame: Any) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second signal must not cut the clean-up short
    sys.exit(128 + number)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # matrices here are 3 by 3
    gc.set_threshold(50_000)  # at the default, collecting takes a fifth of the start-up
    signal.signal(signal.SIGTERM, _terminate)
    try:
        app(prog_name="psi")
    except (PsiError, OSError) as error:
        _say(f"psi: {explain_failure(error)}", error=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    finally:
        gc.freeze()  # or the interpreter spends half a second on its way out
