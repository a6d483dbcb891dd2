"""What ASE reads, as OPTIMADE entries; with checks where ASE would guess or hang."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from psi_pipeline import limits
from psi_pipeline.errors import BadInput, brief
from psi_pipeline.readers.sources.opening import Source
from psi_pipeline.readers.sources.text import decode, text_lines
from psi_pipeline.readers.tables.columns import Unrelated

# (own id, line, entry or what is wrong with it, warning)
Frame = tuple[str | None, int | None, dict[str, Any] | BadInput, str]


def _mixtures_by_site(atoms: Any, mixtures: dict[str, dict[str, float]]) -> list[dict[str, float]]:
    """ASE's table of occupancies is keyed by site kinds, which some formats do not store."""
    if "spacegroup_kinds" in atoms.arrays or atoms.get_tags().any():
        kinds = atoms.arrays.get("spacegroup_kinds", atoms.get_tags())
        options = [[mixtures.get(str(kind), {})] for kind in kinds]
    else:
        distinct = list({frozenset(m.items()): m for m in mixtures.values()}.values())
        options = [distinct] * len(atoms)
    fitting = [[m for m in each if symbol in m] for symbol, each in zip(atoms.symbols, options)]
    if any(len(each) != 1 for each in fitting):
        raise BadInput("it does not say which site has which partial occupancy; use CIF or extxyz")
    return [each[0] for each in fitting]


def entry_of(atoms: Any) -> dict[str, Any]:
    """An `ase.Atoms` as an entry, with the partial occupancies that ASE keeps on the side."""
    entry = {
        "lattice_vectors": atoms.cell.array.tolist() if atoms.cell.any() else None,
        "cartesian_site_positions": atoms.positions.tolist(),
        "species_at_sites": atoms.get_chemical_symbols(),
        "dimension_types": atoms.pbc.tolist(),
    }
    occupancy, shares = atoms.info.get("occupancy"), atoms.arrays.get("occupancy")
    if isinstance(occupancy, dict):
        mixtures = {str(kind): mixture for kind, mixture in occupancy.items()}
        if all(list(mixture.values()) == [1] for mixture in mixtures.values()):
            return entry
        sites = _mixtures_by_site(atoms, mixtures)
    elif shares is not None:
        sites = [{symbol: float(share)} for symbol, share in zip(atoms.symbols, shares)]
    else:
        return entry
    named = {repr(site): site for site in sites}
    return entry | {
        "species_at_sites": [repr(site) for site in sites],
        "species": [
            {"name": name, "chemical_symbols": list(site), "concentration": list(site.values())}
            for name, site in named.items()
        ],
    }


def _parsed(text: str, kind: str) -> dict[str, Any] | BadInput:
    import ase.io

    try:
        with warnings.catch_warnings(action="ignore"):
            return entry_of(ase.io.read(io.StringIO(text), format=kind))
    except BadInput as error:
        return error
    except Exception as error:  # ASE's parsers let any exception through
        return BadInput(f"it is not valid {'POSCAR' if kind == 'vasp' else kind}: {brief(error)}")


def _poscar(text: str) -> Frame:
    if len(re.findall(r"(?mi)^\s*(direct|cartesian) +configuration", text)) > 1:
        raise BadInput("it holds several configurations; name it XDATCAR to have them all read")
    lines = text.split("\n", 8)
    named = len(lines) > 6 and not re.match(r"\s*\d", lines[5])
    counts = re.findall(r"\d+", re.split("[!#]", lines[5 + named])[0]) if len(lines) > 6 else []
    if sum(int(count[:12]) for count in counts) > limits.MAX_SITES:
        raise BadInput(f"there are more than {limits.MAX_SITES:,} sites", 6 + named)
    if named or not counts:
        return None, None, _parsed(text, "vasp"), ""
    symbols = re.findall(r"([A-Z][a-z]?)\d*", lines[0])
    if len(symbols) != len(counts) or re.sub(r"[A-Z][a-z]?\d*|\s", "", lines[0]):
        raise BadInput("the elements are not named; add them on a line above their counts", 6)
    lines.insert(5, " ".join(symbols))
    return (
        None,
        None,
        _parsed("\n".join(lines), "vasp"),
        "the elements were taken from the title line",
    )


def _xyz_frames(source: Source, encoding: str | None) -> Iterator[Frame]:
    """Split here: ASE scans the whole file first, and loses it all to one bad frame."""
    with source.open() as stream:
        lines = enumerate(text_lines(stream, encoding), 1)
        for number, line in lines:
            if not line.strip():
                continue
            if not re.fullmatch(r"\s*\d{1,9}\s*", line) or int(line) > limits.MAX_SITES:
                raise BadInput(f"expected a number of atoms, up to {limits.MAX_SITES:,}", number)
            body = [text for _, (_, text) in zip(range(int(line) + 1), lines)]
            if len(body) <= int(line):
                raise BadInput("the file ends within a frame", number)
            yield None, number, _parsed(line + "".join(body), "extxyz"), ""


def _database_rows(path: str) -> Iterator[Frame]:
    import ase.db

    from psi_pipeline.readers.tables.sql import open_sqlite

    with closing(open_sqlite(path)) as connection:  # ASE would add its tables to any other
        tables = [
            name
            for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type='table'")
        ]
    if not {"systems", "species", "keys"} <= set(tables):
        raise Unrelated(
            f"not an ASE database; to read a table ({', '.join(tables[:9])}), give --table"
        )
    for row in ase.db.connect(path, "db", use_lock_file=False).select():
        atoms = row.toatoms()
        if "occupancy" in row.data:
            atoms.info["occupancy"] = row.data["occupancy"]
        yield str(row.get("material_id", row.id)), None, entry_of(atoms), ""


def _refuse_unapplied_symmetry(path: str, kind: str) -> None:
    patterns = {
        "proteindatabank": rb"^CRYST1.{49}(?!P ?1 {7}|P ?1 *\r?$| *\r?$| {11})",
        # Without LATT -1 there is a centre or centring; a site's fifth number is its occupancy.
        "res": rb"(?s:\A(?!.*^LATT\s+-1\b))|^SYMM\s"
        rb"|^[A-Z]\w*[ \t]+\d+(?:[ \t]+-?\d*\.\d+){3}[ \t]+(?!11?(?:\.0*)?\s)[-\d.]",
        "xsd": rb'GroupName="(?!P1"|GroupName")|Occupancy="0?\.',
        "castep-cell": rb"(?i)^\s*%block\s+species_mixture|mixture\s*[=:]",
    }
    if kind in patterns:
        with open(path, "rb") as file:
            if re.search(patterns[kind], file.read(limits.MAX_ROW_BYTES), re.M):
                raise BadInput(
                    "it has symmetry or mixed sites that would be lost; convert it to CIF"
                )


def read_frames(source: Source, encoding: str | None) -> Iterator[Frame]:
    if source.format == "vasp":
        yield _poscar(decode(source.read(), encoding))
        return
    if source.format == "extxyz":
        yield from _xyz_frames(source, encoding)
        return
    import ase.io.formats

    with source.local_path() as path:
        if source.format == "sqlite":
            yield from _database_rows(path)
            return
        try:
            kind = ase.io.formats.filetype(path)
            ase.io.formats.get_ioformat(kind)
        except ase.io.formats.UnknownFileTypeError:
            raise Unrelated("its format is not one that psi or ASE reads") from None
        if kind in ("db", "postgresql", "mysql"):
            yield from _database_rows(path)
            return
        _refuse_unapplied_symmetry(path, kind)
        for atoms in ase.io.iread(path, ":", kind, do_not_split_by_at_sign=True):
            yield None, None, entry_of(atoms), ""
