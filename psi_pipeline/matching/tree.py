"""A k-d tree over feature boxes, in which only the points switched on are ever visited.

Kept records are switched on as they are found, so n copies of one record cost n comparisons.
scipy's tree cannot do that. The tree is implicit: the node of a range of slots is its middle
slot, and each block of points has a range of its own.
"""

from typing import NamedTuple

import numpy as np

from psi_pipeline.kernels import Floats, Ints, kernel, leaf

STACK = (130, 2)  # the shape of a stack of ranges that is deep enough for any tree


class Tree(NamedTuple):
    features: Floats  # (points, dimensions)
    reach: Floats  # half the width of each point's box
    points: Ints  # by slot
    slots: Ints  # by point
    is_on: Ints  # by slot
    boxes: Floats  # by slot: (2, dimensions) around all that is on at or below the node


@leaf
def _select(points: Ints, features: Floats, axis: int, low: int, high: int) -> None:
    """Put the median along an axis in the middle slot (Hoare's selection)."""
    middle = (low + high) // 2
    high -= 1
    while low < high:
        pivot, i, j = features[points[middle], axis], low, high
        while i <= j:
            while features[points[i], axis] < pivot:
                i += 1
            while features[points[j], axis] > pivot:
                j -= 1
            if i <= j:
                points[i], points[j] = points[j], points[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@kernel
def build_tree(features: Floats, reach: Floats, blocks: Ints) -> Tree:
    """`blocks` holds the offsets at which each block's points begin."""
    count, dimensions = features.shape
    points, slots = np.empty(count, np.int64), np.empty(count, np.int64)
    boxes, stack = np.empty((count, 2, dimensions)), np.empty(STACK, np.int64)
    for i in range(count):
        points[i] = i
        for axis in range(dimensions):
            boxes[i, 0, axis], boxes[i, 1, axis] = np.inf, -np.inf
    for block in range(len(blocks) - 1):
        stack[0, 0], stack[0, 1], depth = blocks[block], blocks[block + 1], 1
        while depth:
            depth -= 1
            low, high = stack[depth, 0], stack[depth, 1]
            if high - low < 4:
                continue
            widest, extent = 0, 0.0
            for axis in range(dimensions):
                least, most = np.inf, -np.inf
                for slot in range(low, high, 1 + (high - low) // 32):
                    value = features[points[slot], axis]
                    least, most = min(least, value), max(most, value)
                if most - least > extent:
                    widest, extent = axis, most - least
            _select(points, features, widest, low, high)
            stack[depth, 1] = (low + high) // 2
            stack[depth + 1, 0], stack[depth + 1, 1] = (low + high) // 2 + 1, high
            depth += 2
    for slot in range(count):
        slots[points[slot]] = slot
    return Tree(features, reach, points, slots, np.zeros(count, np.int64), boxes)


@leaf
def switch_on(tree: Tree, point: int, low: int, high: int) -> None:
    features, reach, _, slots, is_on, boxes = tree
    is_on[slots[point]] = 1
    while True:
        node = (low + high) // 2
        for axis in range(features.shape[1]):
            boxes[node, 0, axis] = min(boxes[node, 0, axis], features[point, axis] - reach[point])
            boxes[node, 1, axis] = max(boxes[node, 1, axis], features[point, axis] + reach[point])
        if node == slots[point]:
            return
        low, high = (low, node) if slots[point] < node else (node + 1, high)


@leaf
def find_overlaps(tree: Tree, point: int, low: int, high: int, stack: Ints, found: Ints) -> int:
    """Write the points that are on and whose boxes touch this one's to `found`; count them."""
    features, reach, points, _, is_on, boxes = tree
    dimensions, own, count = features.shape[1], reach[point], 0
    stack[0, 0], stack[0, 1], depth = low, high, 1
    while depth:
        depth -= 1
        low, high = stack[depth, 0], stack[depth, 1]
        node, axis = (low + high) // 2, 0
        while axis < dimensions and (
            boxes[node, 0, axis] - own <= features[point, axis] <= boxes[node, 1, axis] + own
        ):
            axis += 1
        if axis < dimensions:
            continue
        if is_on[node]:
            other, axis = points[node], 0
            while axis < dimensions and (
                abs(features[other, axis] - features[point, axis]) <= own + reach[other]
            ):
                axis += 1
            if axis == dimensions:
                found[count] = other
                count += 1
        if low < node:
            stack[depth, 0], stack[depth, 1] = low, node
            depth += 1
        if node + 1 < high:
            stack[depth, 0], stack[depth, 1] = node + 1, high
            depth += 1
    return count
