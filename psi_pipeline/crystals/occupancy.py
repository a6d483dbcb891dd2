"""Sites that are alike within --occupancy-tolerance.

That likeness is not transitive, so no code can stand for it. All sites get one species instead,
and each crystal has a table of *shares*: a row for each element of each site, site by site.
Without the option the table is empty.
"""

import numpy as np

from psi_pipeline.arrays import mix
from psi_pipeline.crystals.species import MAIN_ELEMENT
from psi_pipeline.kernels import Floats, Ints, kernel, leaf

# The columns: how many rows the site has; the atomic number; its occupancy; the difference allowed.
ROWS, ELEMENT, OCCUPANCY, SLACK = range(4)
SHARE_COLUMNS = 4
_MAJOR = 0.71  # an occupancy that few sites have, far enough above 1/2 for the loosest tolerance


@leaf
def _is_covered(shares: Floats, site: int, other: int) -> bool:
    for row in range(site, site + int(shares[site, ROWS])):
        theirs = 0.0
        for their_row in range(other, other + int(shares[other, ROWS])):
            if shares[their_row, ELEMENT] == shares[row, ELEMENT]:
                theirs = shares[their_row, OCCUPANCY]
        if abs(shares[row, OCCUPANCY] - theirs) > shares[row, SLACK]:
            return False
    return True


@leaf
def are_alike(shares: Floats, one: int, other: int) -> bool:
    """For two species; or, if there are shares, for the sites that begin at these rows."""
    if len(shares) == 0:
        return one == other
    return _is_covered(shares, one, other) and _is_covered(shares, other, one)


@kernel
def joint_shares(mine: Floats, theirs: Floats) -> tuple[Floats, Ints]:
    """Two crystals' shares as one table, and the row at which each site begins."""
    shares = np.empty((len(mine) + len(theirs), SHARE_COLUMNS))
    for row in range(len(shares)):
        for column in range(SHARE_COLUMNS):
            shares[row, column] = (
                mine[row, column] if row < len(mine) else theirs[row - len(mine), column]
            )
    starts, sites, row = np.empty(len(shares), np.int64), 0, 0
    while row < len(shares):
        starts[sites] = row
        sites, row = sites + 1, row + int(shares[row, ROWS])
    return shares, starts[:sites]


@kernel
def mean_occupancies(shares: Floats) -> Floats:
    """By atomic number, over all sites."""
    means, sites = np.zeros(MAIN_ELEMENT), 0.0
    for row in range(len(shares)):
        sites += 1 / shares[row, ROWS]
    for row in range(len(shares)):
        means[int(shares[row, ELEMENT])] += shares[row, OCCUPANCY] / sites
    return means


@kernel
def unlike_element(mine: Floats, theirs: Floats) -> int:
    """An element whose mean occupancy differs by more than any pair of sites may; or -1."""
    one, other = mean_occupancies(mine), mean_occupancies(theirs)
    for element in range(len(one)):
        if abs(one[element] - other[element]) > mine[0, SLACK] + 1e-9:
            return element
    return -1


@kernel
def _major_keys(shares: Floats) -> list[int]:
    """Hashes of the three heaviest elements that fill most of some site.

    An element within half the tolerance of that threshold is taken both ways. Its largest
    occupancy differs by at most the tolerance in a matching crystal, so the two share a key.
    """
    most, reach = np.full(MAIN_ELEMENT, -1.0), shares[0, SLACK] / 2 + 1e-9
    for row in range(len(shares)):
        element = int(shares[row, ELEMENT])
        most[element] = max(most[element], shares[row, OCCUPANCY])
    majors, is_sure = [0][:0], [True][:0]
    for element in range(len(most) - 1, -4, -1):  # three that are no elements fill short lists
        if element < 0 or most[element] >= _MAJOR - reach:
            majors.append(element)
            is_sure.append(element < 0 or most[element] > _MAJOR + reach)
    keys = [0][:0]
    for i in range(len(majors)):
        for j in range(i + 1, len(majors)):
            for k in range(j + 1, len(majors)):
                keys.append(mix(mix(mix(0, majors[i]), majors[j]), majors[k]))
                if is_sure[k]:
                    break
            if is_sure[j]:
                break
        if is_sure[i]:
            break
    return keys


@kernel
def split_by_majors(
    offsets: Ints, blocks: Ints, share_offsets: Ints, shares: Floats, spared_bits: int
) -> tuple[Ints, Ints]:
    """Each crystal's blocks, once for each key of its major elements."""
    split, split_offsets = [0][:0], np.zeros(len(offsets), np.int64)
    for record in range(len(offsets) - 1):
        for key in _major_keys(shares[share_offsets[record] : share_offsets[record + 1]]):
            for i in range(offsets[record], offsets[record + 1]):
                split.append(mix(blocks[i], key) & ~spared_bits | blocks[i] & spared_bits)
        split_offsets[record + 1] = len(split)
    hashes = np.empty(len(split), np.int64)
    for i in range(len(split)):
        hashes[i] = split[i]
    return split_offsets, hashes


def main_elements(shares: Floats) -> Ints:
    """The atomic number with the largest share of each site."""
    starts = joint_shares(shares, shares[:0])[1]
    sites = np.repeat(starts, shares[starts, ROWS].astype(np.int64))
    return shares[np.lexsort((-shares[:, OCCUPANCY], sites))[starts], ELEMENT].astype(np.int64)
