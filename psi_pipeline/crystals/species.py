"""What occupies a site, as one integer.

A site filled by one element has its atomic number. Any other has a larger code, made from its
elements and occupancies, with the main element's number in the low seven bits. Readers' codes
tell all occupancies apart; *rounded* codes are equal if those are, to three decimals.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from ase.data import chemical_symbols

from psi_pipeline.errors import BadInput
from psi_pipeline.kernels import Ints

SYMBOLS: list[str] = list(chemical_symbols)
NUMBERS = {symbol: z for z, symbol in enumerate(SYMBOLS) if z} | {"D": 1, "T": 1}
MAIN_ELEMENT = 127  # a mask
ANY = 0  # in place of an atomic number, where elements are not told apart
FULL_WITHOUT_WARNING = 1.0015
_MOST_OCCUPANCY = 1.1  # rounded occupancies may add up to a little over 1


def _rounded(mixture: Mapping[int, float]) -> dict[int, float]:
    """A trace that would round to nothing keeps its first digit."""
    return {z: round(x, 3) or float(f"{x:.1g}") for z, x in mixture.items()}


def _code(mixture: Mapping[int, float], salt: str = "") -> int:
    main = max(mixture, key=mixture.__getitem__)
    if mixture == {main: 1}:
        return main
    name = (salt + repr([(z, float(x)) for z, x in mixture.items()])).encode()
    return (int.from_bytes(hashlib.sha256(name).digest()[:6]) + 1) << 7 | main


def recoded(species: Ints, recode: Callable[[int], int]) -> Ints:
    codes, which = np.unique(species, return_inverse=True)
    return np.array(list(map(recode, codes.tolist())), np.int64)[which]


class SpeciesBook:
    """Gives codes to sites, and remembers what the disordered ones hold."""

    def __init__(self) -> None:
        self._mixtures: dict[int, dict[int, float]] = {}

    def code(self, occupancies: Mapping[int, float], site: str, warnings: list[str]) -> int:
        """The code for atomic numbers with occupancies, once those are checked."""
        total = sum(occupancies.values())
        if not (total > 0 and min(occupancies.values()) >= 0):
            raise BadInput(f"an occupancy of site {site} is negative or not a number")
        if total > _MOST_OCCUPANCY:
            raise BadInput(f"atoms overlap at site {site}: their occupancies add up to {total:g}")
        if total > FULL_WITHOUT_WARNING:
            warnings.append(f"the occupancies of site {site} add up to {total:g}")
        return self.code_of(occupancies)

    def code_of(self, occupancies: Mapping[int, float]) -> int:
        exact = {z: x for z, x in sorted(occupancies.items()) if x}
        rounded = _rounded(exact)
        is_round = all(abs(x - rounded[z]) < 1e-14 for z, x in exact.items())
        code = _code(rounded) if is_round else _code(exact, "exactly")
        if code > MAIN_ELEMENT:
            self._mixtures[code] = rounded if is_round else exact
        return code

    def rounded_codes(self, species: Ints) -> Ints:
        """For comparing and hashing; the book does not list them."""
        if not self._mixtures:
            return species
        return recoded(species, lambda code: _code(self.contents(code)))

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

    def exact(self, code: int) -> Mapping[int, float]:
        return self._mixtures[code] if code > MAIN_ELEMENT else {code: 1}

    def contents(self, code: int) -> Mapping[int, float]:
        """With occupancies to three decimals."""
        return _rounded(self.exact(code))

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
