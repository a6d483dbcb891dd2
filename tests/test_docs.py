"""The manual's examples run, and its tables are complete.

`sh`, `python` and `sql` blocks are run in order. `console` blocks need a service or never end,
so their `psi` commands are only parsed.
"""

import re
import shlex
import shutil

import duckdb
import pytest
import typer
from typer.testing import CliRunner

from psi_pipeline.cli import app
from psi_pipeline.config import KEYS, read_config, validate
from psi_pipeline.store.schemas import SCHEMAS
from tests.helpers import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_and_links(page, tmp_path, monkeypatch):
    for source, name in (
        (SAMPLES, "data"),
        (ROOT / "configs", "configs"),
        (SAMPLES / "crystals", "my_cifs"),
    ):
        shutil.copytree(source, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
        elif language == "sql":
            assert duckdb.sql(code).fetchall()
        for program, command, *arguments in map(
            shlex.split, code.splitlines() if language in ("sh", "console") else ()
        ):
            if language == "sh":
                result = CliRunner().invoke(app, [command, *arguments], catch_exceptions=False)
                assert program == "psi" and result.exit_code == 0, result.output
            elif program == "psi":
                COMMANDS[command].make_context(command, arguments)
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_every_option_and_column_is_documented():
    options, tables = ((ROOT / f"docs/{name}.md").read_text() for name in ("options", "tables"))
    flags = {
        flag
        for command in COMMANDS.values()
        for parameter in command.params
        for flag in parameter.opts
        if flag[0] == "-"
    }
    assert [flag for flag in flags if f"`{flag}" not in options] == []
    assert [
        key
        for key in KEYS
        if not KEYS[key].option.is_derived
        if f"`--{key.replace('_', '-')}" not in options and f"`{key}`" not in options
    ] == []
    for table, schema in SCHEMAS.items():
        section = tables.split(f"## {table}\n")[1].split("\n## ")[0]
        assert [name for name in schema.names if f"`{name}`" not in section] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_example_configs_are_valid(path):
    assert validate(read_config(str(path))).inputs
