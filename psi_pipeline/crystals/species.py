"""What occupies a site, as one integer.

A site filled by one element has its atomic number. Any other has a larger code, made from its
elements and occupancies, with the main element's number in the low seven bits.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping

from ase.data import chemical_symbols

from psi_pipeline.errors import BadInput

SYMBOLS: list[str] = list(chemical_symbols)
NUMBERS = {symbol: z for z, symbol in enumerate(SYMBOLS) if z} | {"D": 1, "T": 1}
MAIN_ELEMENT = 127  # a mask
_MOST_OCCUPANCY = 1.1  # rounded occupancies may add up to a little over 1


class SpeciesBook:
    """Gives codes to sites, and remembers what the disordered ones hold."""

    def __init__(self) -> None:
        self._mixtures: dict[int, dict[int, float]] = {}

    def code(self, occupancies: Mapping[int, float], site: str, warnings: list[str]) -> int:
        """The code for atomic numbers with occupancies, which are alike if equal to 3 decimals."""
        total = sum(occupancies.values())
        if not (total > 0 and min(occupancies.values()) >= 0):
            raise BadInput(f"an occupancy of site {site} is negative or not a number")
        if total > _MOST_OCCUPANCY:
            raise BadInput(f"atoms overlap at site {site}: their occupancies add up to {total:g}")
        if total > 1.0015:
            warnings.append(f"the occupancies of site {site} add up to {total:g}")
        # A trace that would round to nothing keeps its first digit.
        mixture = {z: round(x, 3) or float(f"{x:.1g}") for z, x in sorted(occupancies.items()) if x}
        main = max(mixture, key=mixture.__getitem__)
        if mixture == {main: 1}:
            return main
        name = repr([(z, float(x)) for z, x in mixture.items()]).encode()
        code = (int.from_bytes(hashlib.sha256(name).digest()[:6]) + 1) << 7 | main
        self._mixtures[code] = mixture
        return code

    def update(self, other: "SpeciesBook") -> None:
        self._mixtures |= other._mixtures

    def as_json(self) -> str | None:
        """None if it has met no disorder."""
        return json.dumps(self._mixtures) if self._mixtures else None

    @classmethod
    def from_json(cls, text: str) -> "SpeciesBook":
        book = cls()
        for code, mixture in json.loads(text).items():
            book._mixtures[int(code)] = {int(z): share for z, share in mixture.items()}
        return book

    def contents(self, code: int) -> Mapping[int, float]:
        return self._mixtures[code] if code > MAIN_ELEMENT else {code: 1}

    def amounts(self, counts: Iterable[tuple[int, int]]) -> dict[str, float]:
        """How much of each element there is in so many sites of each code."""
        totals: Counter[str] = Counter()
        for code, count in counts:
            for z, occupancy in self.contents(code).items():
                totals[SYMBOLS[z]] += occupancy * count  # type: ignore[assignment]
        return dict(sorted(totals.items()))

    def formula(self, counts: Iterable[tuple[int, int]]) -> str:
        """Alphabetical, with every amount written: `Cl4 Na4`, `Fe0.6 Ni0.4`."""
        return " ".join(f"{s}{round(amount, 6):.10g}" for s, amount in self.amounts(counts).items())
