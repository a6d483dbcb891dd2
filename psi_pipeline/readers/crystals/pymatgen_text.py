"""pymatgen's `str(structure)`, which is what `to_csv` makes of a column of structures."""

import re

import numpy as np

from psi_pipeline.crystals.cells import cell_of
from psi_pipeline.errors import BadInput
from psi_pipeline.readers.crystals import sites
from psi_pipeline.readers.crystals.entry import Parsed
from psi_pipeline.readers.crystals.periodicity import checked_fractions, open_axis

_LAYOUT = re.compile(
    r"Full Formula .*\nReduced Formula.*\n"
    r"abc *:(?P<lengths>.*)\nangles *:(?P<angles>.*)\n(?:pbc *:(?P<pbc>.*)\n)?"
    r"(?:Overall Charge.*\n)?Sites \((?P<count>\d+)\)\n *# +SP +a +b +c\b.*\n[- ]+\n"
)
_SPECIES = re.compile(r"([A-Z][a-z]?)(?:[\d.]*[+-])?(?:,spin=[-\d.]+)?(?::([\d.e-]+))?")
_ADVICE = "save the structures' as_dict() instead"


def describes(text: str) -> bool:
    return text.lstrip().startswith(("Full Formula", "Structure Summary"))


def _occupants(text: str, site: int) -> sites.Occupants:
    """From `Fe2+` or `Cu:0.7, Zn:0.3`."""
    matches = [_SPECIES.fullmatch(part) for part in text.split(", ")]
    if not all(matches):
        raise BadInput(f"site {site} holds {text[:40]!r}, which is not understood; {_ADVICE}")
    return sites.occupants_of(((match[1], match[2] or 1) for match in matches if match), site)


def parse(text: str) -> Parsed:
    text = text.strip().replace("\r\n", "\n")
    if not (head := _LAYOUT.match(text)):
        raise BadInput(f"this printed form of a pymatgen structure cannot be read; {_ADVICE}")
    axis = open_axis([flag == "True" for flag in head["pbc"].split()] if head["pbc"] else None)
    rows = [re.split(r" {2,}", line.strip()) for line in text[head.end() :].splitlines()]
    if len(rows) != int(head["count"]) or any(len(row) < 5 for row in rows):
        raise BadInput(f"the printed structure does not list its {head['count']} sites; {_ADVICE}")
    parameters = sites.vectors([head["lengths"].split(), head["angles"].split()], "the cell")
    cell = sites.cell_vectors(cell_of(np.ravel(parameters)))
    fractional = sites.vectors([row[2:5] for row in rows], "the list of positions")
    occupants = [_occupants(row[1], site) for site, row in enumerate(rows)]
    return checked_fractions(cell, axis, fractional, occupants)
