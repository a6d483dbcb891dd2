"""A whole run and its report, on a file of a few records."""

from pathlib import Path
from typing import Any

from psi_pipeline.config import for_command, validate
from psi_pipeline.errors import PsiError
from psi_pipeline.pipeline.run import execute
from psi_pipeline.report.page import write_report


def written(path: Path, text: str) -> str:
    path.write_text(text)
    return str(path)


def run_and_report(file: str, **options: Any) -> None:
    out = f"{file}.out"
    request = validate({"inputs": [file], "out": out, "rebuild": True, "strict": True, **options})
    if failure := execute(for_command(request, "run"), allow_cluster=False).failure:
        raise PsiError(failure)  # a rejected sample reaches no kernel
    write_report(out)
