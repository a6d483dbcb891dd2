"""All the kept crystals in one file: extxyz, or an ASE database."""

import math
import re
import warnings
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from psi_pipeline.errors import PsiError
from psi_pipeline.exporting.crystals import Kept
from psi_pipeline.exporting.forms.base import Form
from psi_pipeline.exporting.forms.structures import (
    frame_text,
    labelled_keys,
    periodic_axes,
    require_order,
)
from psi_pipeline.readers.crystals.extxyz import parse_frame
from psi_pipeline.readers.crystals.keys import id_names
from psi_pipeline.readers.sources.text import storable
from psi_pipeline.readers.tables.columns import ID_NAMES, plain_name
from psi_pipeline.settings import Settings

_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(?P<real>(\.\d+)?([eE][+-]?\d+)?)", re.A)


def _listed(names: Collection[str]) -> str:
    return ", ".join(sorted(names)[:8]) + ", …" * (len(names) > 8)


class Extxyz(Form):
    def __init__(self, draft: Path, settings: Settings, names: Iterable[str]) -> None:
        super().__init__(draft, settings, names)
        self._file = open(draft, "w", encoding="utf-8", newline="\n")  # noqa: SIM115
        self._altered: set[str] = set()

    def add_crystal(self, crystal: Kept) -> None:
        text = storable(frame_text(crystal, self.copies_name, self._altered))
        is_plain = re.fullmatch(r"[\w.-]+", crystal.id)
        if (
            not is_plain
            and (parse_frame(text, self.settings)[0].keys or {}).get("id") != crystal.id
        ):
            raise PsiError(
                f"{crystal.given.source}: extxyz cannot hold the id {crystal.id!r}; "
                "export to .db or a folder"
            )
        self._file.write(text)

    def finish(self) -> None:
        if self._altered:
            self.notes.append(
                "Keys that extxyz reserves end in _key, and text is on one line: "
                f"{_listed(self._altered)}."
            )

    def close(self) -> None:
        self._file.close()


def _typed(value: Any) -> Any:
    """Text as the number that it spells. `007` is not one."""
    if not isinstance(value, str) or not (match := _NUMBER.fullmatch(value)):
        return value
    number = float(value) if match["real"] else int(value)
    return number if math.isfinite(number) else value


@cache
def _is_key_name(name: str) -> bool:
    return name != "external_tables" and _is_accepted(name, 0)


def _is_accepted(name: str, value: Any) -> bool:
    from ase.db.core import check

    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        check({name: value})
        return not isinstance(value, int) or abs(value) < 2**63
    return False


class AseDatabase(Form):
    """What ASE refuses as a key goes into the row's `data`, where psi finds it too."""

    def __init__(self, draft: Path, settings: Settings, names: Iterable[str]) -> None:
        import ase.db

        super().__init__(draft, settings, names)
        self._stack, self._in_data = ExitStack(), set[str]()
        self._database = self._stack.enter_context(ase.db.connect(draft, "db", use_lock_file=False))
        self._database.count()  # makes its tables, even if no row follows
        # These are compared as text, so 1.50 must not become 1.5.
        self._texts = set(map(plain_name, (*ID_NAMES, *id_names(settings), *settings.within)))

    def add_crystal(self, crystal: Kept) -> None:
        from ase import Atoms
        from ase.calculators.singlepoint import SinglePointCalculator

        require_order(crystal, "an ASE database")
        cell, fractional, species = crystal.parsed.structure[:3]
        atoms = Atoms(species, fractional @ cell, cell=cell, pbc=periodic_axes(crystal.parsed))
        pairs, data = {}, {}
        for name, value in labelled_keys(crystal, self.copies_name).items():
            value = value if plain_name(name) in self._texts else _typed(value)
            if name == "energy" and type(value) in (int, float):
                atoms.calc = SinglePointCalculator(atoms, energy=float(value))
            elif _is_key_name(name) and _is_accepted("key", value):
                pairs[name] = value
            else:
                data[name] = value
        self._in_data |= data.keys()
        with warnings.catch_warnings(action="ignore"):  # about keys that look like formulas
            self._database.write(atoms, key_value_pairs=pairs, data=data)

    def finish(self) -> None:
        if self._in_data:
            self.notes.append(
                f"ASE refuses these as keys, so see row.data: {_listed(self._in_data)}."
            )

    def close(self) -> None:
        self._stack.close()
