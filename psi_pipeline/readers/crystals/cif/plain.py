"""A compiled reader for plain P1 CIFs, as databases and codes write them by the million.

It is many times faster than parsing with gemmi alone. It takes only what sites.py would read
the same way and without a warning, and leaves everything else to that reader.
"""

from functools import cache

import numpy as np
import pyarrow as pa

from psi_pipeline.arrays import text_bytes
from psi_pipeline.crystals.cells import cell_of, coinciding
from psi_pipeline.crystals.model import Structures
from psi_pipeline.crystals.reduction import problem_of
from psi_pipeline.crystals.species import SYMBOLS
from psi_pipeline.kernels import Bytes, Floats, Ints, borrowed, kernel, leaf

# What a word is: 0-5 are the cell's parameters.
_X, _Y, _Z, _TYPE, _OCCUPANCY, _OPERATOR, _SYMBOL, _ONE, _FORMULA, _UNITS = range(6, 16)
_IGNORED, _LOOP, _P1, _IDENTITY, _UNKNOWN = range(16, 21)
_WORDS = {
    **{f"_cell_length_{axis}": i for i, axis in enumerate("abc")},
    **{f"_cell_angle_{angle}": 3 + i for i, angle in enumerate(("alpha", "beta", "gamma"))},
    **{f"_atom_site_fract_{axis}": _X + i for i, axis in enumerate("xyz")},
    "_atom_site_type_symbol": _TYPE,
    "_atom_site_occupancy": _OCCUPANCY,
    "_symmetry_equiv_pos_as_xyz": _OPERATOR,
    "_space_group_symop_operation_xyz": _OPERATOR,
    "_symmetry_space_group_name_h-m": _SYMBOL,
    "_symmetry_space_group_name_hall": _SYMBOL,
    "_space_group_name_h-m_alt": _SYMBOL,
    "_space_group_name_hall": _SYMBOL,
    "_symmetry_int_tables_number": _ONE,
    "_space_group_it_number": _ONE,
    "_chemical_formula_sum": _FORMULA,
    "_cell_formula_units_z": _UNITS,
    "_cell_volume": _IGNORED,
    "_symmetry_cell_setting": _IGNORED,
    "_symmetry_equiv_pos_site_id": _IGNORED,
    "_space_group_crystal_system": _IGNORED,
    "_space_group_symop_id": _IGNORED,
    **{f"_atom_site_{x}": _IGNORED for x in ("label", "symmetry_multiplicity", "charge")},
    **{f"_atom_site_{x}": _IGNORED for x in ("u_iso_or_equiv", "b_iso_or_equiv", "adp_type")},
    **{f"_atom_site_{x}": _IGNORED for x in ("thermal_displace_type", "description")},
    **{f"_atom_site_{x}": _IGNORED for x in ("wyckoff_symbol", "refinement_flags")},
    "loop_": _LOOP,
    "p1": _P1,
    "x,y,z": _IDENTITY,
    "+x,+y,+z": _IDENTITY,
}
_SLOTS = 1024


@leaf
def _spelling(data: Bytes, low: int, high: int) -> int:
    """A hash that ignores letter case and spaces."""
    state = 0
    for i in range(low, high):
        byte = np.int64(data[i])
        if byte != 32:
            state = (state * 1_000_003 + byte + 32 * (65 <= byte <= 90)) & (2**62 - 1)  # type: ignore
    return state


@cache
def _tables() -> tuple[Ints, Ints]:
    """Words by hash, with open addressing; and atomic numbers by a symbol's two bytes."""
    words, elements = np.zeros((_SLOTS, 2), np.int64), np.zeros((256, 256), np.int64)
    for word, meaning in _WORDS.items():
        state = _spelling(np.frombuffer(word.encode(), np.uint8), 0, len(word))
        slot = state % _SLOTS
        while words[slot, 0]:
            slot = (slot + 1) % _SLOTS
        words[slot] = state, meaning
    for z, symbol in enumerate(SYMBOLS):
        elements[ord(symbol[0]), ord(symbol[1:] or "\0")] = z
    return words, elements


@leaf
def _meaning(words: Ints, data: Bytes, low: int, high: int) -> int:
    state = _spelling(data, low, high)
    slot = state % _SLOTS
    while words[slot, 0] and words[slot, 0] != state:
        slot = (slot + 1) % _SLOTS
    return words[slot, 1] if words[slot, 0] else _UNKNOWN


@leaf
def _number(data: Bytes, i: int, high: int) -> float:
    """A decimal, perhaps with an exponent such as e-17; else NaN."""
    sign = -1.0 if data[i] == 45 else 1.0
    i += data[i] == 45 or data[i] == 43
    whole, digits, power, point = 0, 0, 1.0, False
    if high - i > 4 and data[high - 4] | 32 == 101 and data[high - 3] == 45:
        tens, ones = np.int64(data[high - 2]) - 48, np.int64(data[high - 1]) - 48
        if 0 <= tens <= 9 and 0 <= ones <= 9:
            power, high = 10.0 ** float(10 * tens + ones), high - 4
    for at in range(i, high):
        if data[at] == 46 and not point:
            point = True
        elif not 48 <= data[at] <= 57 or (whole >= 10**17 and not point):
            return np.nan
        elif whole < 10**17:
            whole, digits = whole * 10 + np.int64(data[at]) - 48, digits + 1  # type: ignore
            power *= 10 if point else 1
    return sign * whole / power if digits else np.nan


@kernel
def _matches_formula(
    data: Bytes, low: int, high: int, elements: Ints, species: Ints, units: float
) -> bool:
    balance, stated = np.zeros(128, np.int64), 0
    while low < high:
        if data[low] == 32:
            low += 1
            continue
        two = low + 1 < high and 97 <= data[low + 1] <= 122
        z, count = elements[data[low], data[low + 1] * two], 0
        low = digits = low + 1 + two
        while low < high and 48 <= data[low] <= 57 and count < 10**7:
            count, low = count * 10 + np.int64(data[low]) - 48, low + 1  # type: ignore
        if z == 0:
            return False
        balance[z] += (count if low > digits else 1) * len(species)
        stated += count if low > digits else 1
    for z in species:
        balance[z] -= stated
    for z in range(128):
        if balance[z]:
            return False
    if units == 0:
        return len(species) >= stated
    return len(species) == stated or len(species) == stated * units


@kernel
def _read(
    data: Bytes,
    i: int,
    end: int,
    words: Ints,
    elements: Ints,
    cell: Floats,
    sites: Floats,
    species: Ints,
) -> int:
    """Fill in one crystal and return its number of sites, or 0 if the text is not plain."""
    parameters, counts, columns = (
        np.zeros(6),
        np.zeros(_IGNORED + 1, np.int64),
        np.empty(64, np.int64),
    )
    width = column = blocks = formula_low = formula_high = seen = 0
    heading = looping = False
    units = 0.0
    while i < end:
        byte = data[i]
        if byte == 32 or byte == 10 or byte == 9 or byte == 13:
            i += 1
            continue
        low = i
        if byte == 35:  # a comment
            while i < end and data[i] != 10 and data[i] != 13:
                i += 1
            continue
        if byte == 39 or byte == 34:  # quoted: it ends at a quote before white space
            i += 1
            while (
                i < end
                and data[i] >= 32
                and not (data[i] == byte and (i + 1 == end or data[i + 1] <= 32))
            ):
                i += 1
            if i == end or data[i] != byte:
                return 0
            low, high, i = low + 1, i, i + 1
        else:
            underscore = 0
            while i < end and 32 < data[i] < 127:
                underscore = i - low if data[i] == 95 and underscore == 0 else underscore
                i += 1
            high = i
            if high == low or byte == 59 or byte == 36:
                return 0
            is_tag = byte == 95
            if is_tag or (underscore >= 4 and byte > 57):  # or a keyword, such as data_ and loop_
                if column or (width and not looping):
                    return 0  # a row or a pair is unfinished
                meaning = _meaning(words, data, low, high)
                if not is_tag:
                    is_data = (byte | 32) == 100 and underscore == 4 and data[low + 1] | 32 == 97
                    blocks += is_data
                    if heading or blocks != 1 or not (is_data or meaning == _LOOP):
                        return 0
                    heading = looping = meaning == _LOOP
                    width = 0
                    continue
                if meaning == _UNKNOWN:  # it may matter if it starts with _at, _ce, _sp or _sy
                    a, b = data[low + 1] | 32, data[min(low + 2, high - 1)] | 32
                    is_type = high - low > 7 and data[low + 6] | 32 == 116
                    if (a == 97 and b == 116 and not is_type) or (a == 99 and b == 101) or a == 115:
                        return 0
                    for at in range(low, high):
                        if data[at] == 46:
                            return 0
                    meaning = _IGNORED
                if not heading:
                    width, looping = 0, False
                repeated = seen >> meaning & 1 and meaning not in (_IGNORED, _SYMBOL, _ONE)
                if blocks != 1 or width == 64 or repeated:
                    return 0
                columns[width], width, seen = meaning, width + 1, seen | 1 << meaning
                continue
        if width == 0 or high == low:
            return 0
        meaning, heading = columns[column], False
        column = column + 1 if column + 1 < width else 0
        width *= looping
        row = counts[meaning]
        counts[meaning] += 1
        if meaning == _IGNORED:
            continue
        if row >= len(species):
            return 0
        if meaning == _TYPE:
            species[row] = elements[data[low], data[low + 1] if high - low == 2 else 0]
            if high - low > 2 or species[row] == 0:
                return 0
        elif meaning in (_OPERATOR, _SYMBOL):
            if _meaning(words, data, low, high) != (_P1 if meaning == _SYMBOL else _IDENTITY):
                return 0
        elif meaning == _FORMULA:
            formula_low, formula_high = low, high
        else:
            value = _number(data, low, high)
            if meaning < 6:
                parameters[meaning] = value
            elif meaning <= _Z:
                sites[row, meaning - _X] = value
            elif meaning == _UNITS:
                units = value
            elif value != 1:
                return 0
    n = counts[_TYPE]
    if column or heading or (width and not looping) or counts[_OPERATOR] + counts[_SYMBOL] == 0:
        return 0
    if counts[_X] != n or counts[_Y] != n or counts[_Z] != n or counts[_OCCUPANCY] not in (0, n):
        return 0
    found = cell_of(parameters)
    if problem_of(found, sites[:n]) or coinciding(found, sites[:n])[1] != n:
        return 0
    for at in range(9):
        cell[at // 3, at % 3] = found[at // 3, at % 3]
    if counts[_FORMULA] and not _matches_formula(
        data, formula_low, formula_high, elements, species[:n], units
    ):
        return 0
    return n


@kernel
def _read_all(bounds: Ints, data: Bytes, words: Ints, elements: Ints) -> Structures:
    data, words, elements = borrowed((data, words, elements))
    count, room = len(bounds) - 1, (bounds[-1] - bounds[0]) // 8 + 1  # a site takes 8 bytes or more
    cells, offsets = np.zeros((count, 3, 3)), np.zeros(count + 1, np.int64)
    sites, species = np.empty((room, 3)), np.empty(room, np.int64)
    for i in range(count):
        at = offsets[i]
        found = _read(
            data, bounds[i], bounds[i + 1], words, elements, cells[i], sites[at:], species[at:]
        )
        offsets[i + 1] = at + found
    return Structures(cells, offsets, sites[: offsets[count]], species[: offsets[count]])


def read_plain(texts: pa.Array) -> Structures:
    """A crystal for each text; one without sites where the text is not a plain P1 CIF."""
    return _read_all(*text_bytes(texts), *_tables())
