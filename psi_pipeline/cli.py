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

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# Options that are config keys too: name -> (type, placeholder, help). config.py has the defaults.
Options = dict[str, tuple[Any, str | None, str]]
_RADII: Options = {
    "radii": (str, "NAME|FILE", "alvarez (default), bondi, covalent, zero, neighbor, or a file."),
}
_COMPARING: Options = {
    "tolerance": (float, "Å", "How far a site may lie from its partner. Default 0.05."),
    "strain": (float, "FRACTION", "The largest principal strain. Default 0.01."),
    "time_tolerance": (str, "TIME", "How far a start or end may move, as in 30s. Default 0."),
    **_RADII,
    "match": (str, "confirmed|psi", "`psi` groups by Ψ alone, which can merge unlike records."),
    "keep_mirrors": (bool, None, "Mirror images and reversed schedules stay apart."),
    "scale_free": (bool, None, "Compare at primitive period 1, or at equal volume per site."),
}
_SOURCES: Options = {
    "column": (
        list[str],
        "ROLE=NAME",
        "Your column for a role: start=dep, id=line+day. Repeatable.",
    ),
    "encoding": (str, "NAME", "Of text that is not UTF-8 and has no byte-order mark."),
    "table": (str, "NAME", "The table to read, for a database URL."),
    "query": (str, "SQL", "A query to read instead of a table."),
}
_EVENTS: Options = {
    "period": (str, "TIME", "As in 1d or 1w. Default: the period column; 24h for clock times."),
    "split": (bool, None, "Each period of a long log is a record: which days repeat?"),
    "timezone": (str, "ZONE", "The wall clock for timestamps with an offset. Default UTC."),
    "time_unit": (str, "UNIT", "The unit of bare numbers: ns, us, ms, s, min, h, d or w."),
    "date_order": (str, "dmy|mdy", "For dates such as 03/04/2025."),
    "decimal": (str, "point|comma", "For numbers such as 1,250."),
}
_RUNNING: Options = {
    "out": (str, "DIR", "The output folder, local or s3://."),
    "strict": (bool, None, "Any rejected record fails the run."),
    "workers": (int, "N", "Start a Dask cluster of N. Default: all cores, if the job is large."),
    "scheduler": (str, "ADDRESS", "Use this Dask cluster."),
    "partition_size": (
        int,
        "N",
        "Crystals in a partition (50 times as many events). Default 20000.",
    ),
    "prefect": (bool, None, "Run as a Prefect flow. Default: if a Prefect API is configured."),
}
_GROWING: Options = {
    "prune": (bool, None, "Remove the records of sources that are not among the inputs."),
    "rebuild": (bool, None, "Discard the stored results and start again."),
}
_CURVES: Options = {"densities": (int, "K", "Write K density curves for each sequence.")}
_DATABASE: Options = {
    "against": (str, "DIR", "The output folder of a `psi run`; it is not changed.")
}
_SPACE: Options = {
    "accuracy": (float, "ERROR", "The largest error allowed in ψ. Default 0.001."),
    "max_k": (int, "K", "Write ψ_0 to ψ_K. Default 8."),
    "max_t": (float, "Å", "The grid runs from t = 0 to this. Default 3."),
    "steps": (int, "N", "Steps in the grid. Default 60."),
}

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


def _command(*groups: Options) -> Callable[[Callable[..., None]], Any]:
    """Register a command whose `**options` are those of the groups."""

    def register(function: Callable[..., None]) -> Any:
        parameters = [
            p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD
        ]
        for name, (kind, placeholder, text) in (item for group in groups for item in group.items()):
            flag = "--" + name.replace("_", "-")
            flag += f"/--no-{flag[2:]}" if kind is bool else ""
            option = typer.Option(
                flag, *["-o"] * (name == "out"), metavar=placeholder, help=text, show_default=False
            )
            annotation = function.__annotations__[name] = Annotated[kind | None, option]
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
        function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return app.command()(function)

    return register


def _say(text: str, error: bool = False) -> None:
    for line in text.split("\n"):
        print(printable(line), file=sys.stderr if error else sys.stdout, flush=True)


def _resolve(config: str | None, options: dict[str, Any]) -> Any:
    from psi_pipeline.config import resolve

    given = {name: value for name, value in options.items() if value is not None and value != []}
    if pairs := given.pop("column", None):
        if wrong := [pair for pair in pairs if "=" not in pair]:
            raise UsageError(f"--column {wrong[0]}: expected ROLE=NAME, as in start=departure")
        given["columns"] = dict(pair.split("=", 1) for pair in pairs)
    return resolve(config, given)


def _execute(command: str, config_file: str | None, options: dict[str, Any]) -> None:
    config = _resolve(config_file, options)
    request = config.request(command)
    from psi_pipeline.pipeline.prefect_server import configured_api

    if configured_api() if config.prefect is None else config.prefect:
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


@_command(_RUNNING, _GROWING, _COMPARING, _EVENTS, _SOURCES, _CURVES)
def run(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Find the duplicates, and write Parquet tables.

    Run again on the same folder, it reads only what is new or changed.
    Exit status: 0 done, 1 failed or nothing read, 2 wrong usage.
    """
    _execute("run", config, {"inputs": inputs, **options})


@_command(_DATABASE, _RUNNING, _COMPARING, _EVENTS, _SOURCES)
def check(inputs: Inputs = None, config: ConfigFile = None, **options: Any) -> None:
    """Say which new records a database has already.

    Settings default to the database's own. New records are not compared with each other.
    """
    _execute("check", config, {"inputs": inputs, **options})


@_command(_RUNNING, _GROWING, _RADII, _SPACE, _SOURCES)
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


@_command(_COMPARING, _EVENTS, _SOURCES)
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

    from psi_pipeline.report.comparison import compare_records
    from psi_pipeline.report.loading import load_records

    one, other = load_records([a, b], chosen.template())
    found = compare_records(one, other, chosen.settings())
    if as_json:
        print(json.dumps(dataclasses.asdict(found), indent=2, allow_nan=False))
    else:
        _say(str(found))


@_command()
def report(folder: Annotated[str, typer.Argument(metavar="DIR")]) -> None:
    """Write DIR/report.html, which shows the duplicates and why."""
    from psi_pipeline.report.page import write_report

    _say(f"The report is {write_report(folder)}")


@_command(_RADII, _EVENTS, _SOURCES, _SPACE)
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
    from psi_pipeline.report.loading import load_records
    from psi_pipeline.report.plots import check_plot, plot_record

    check_plot(output, kind)
    [found] = load_records(
        [record], chosen.template(), first_of_many=lambda note: _say(note, error=True)
    )
    plot_record(found, output, kind, k, direction, chosen.settings())
    _say(f"Wrote {output}")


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
