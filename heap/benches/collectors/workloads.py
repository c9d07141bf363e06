"""The workloads of workloads.rs, for CPython and PyPy. Prints seconds and a checksum."""

from __future__ import annotations

import sys
import time
from typing import Any

MAX_DEPTH = 16
RINGS = 500_000
RING_LEN = 8
OLD_NODES = 1 << 20
MUTATIONS = 2_000_000


class Node:
    __slots__ = ("next", "number", "previous")

    def __init__(self, previous: Node | None, number: int) -> None:
        self.next: Node | None = None
        self.previous = previous
        self.number = number


def build(depth: int) -> Any:
    if depth == 0:
        # A literal pair would be one constant, and no leaf would be allocated.
        leaf = None
        return (leaf, leaf)
    return (build(depth - 1), build(depth - 1))


def count(tree: Any) -> int:
    left, right = tree
    return 1 if left is None else 1 + count(left) + count(right)


def trees(table: list[Any], fraction: int) -> int:
    table[:] = [build(MAX_DEPTH)]
    nodes = count(table[0])
    for depth in range(4, MAX_DEPTH + 1, 4):
        for _ in range((16 << (MAX_DEPTH - depth)) // fraction):
            nodes += count(build(depth))
    return nodes


def cycles(table: list[Any], fraction: int) -> int:
    table[:] = [Node(None, 0) for _ in range(1000)]
    total = 0
    for index in range(RINGS // fraction):
        first = last = Node(None, 0)
        for number in range(1, RING_LEN):
            node = Node(last, number)
            last.next = node
            last = node
        last.next = first
        first.previous = last
        table[index % 1000] = first
        total += last.number
    return total


def mutation(table: list[Any], fraction: int) -> int:
    random, replaced = fraction, 0
    for _ in range(MUTATIONS // fraction):
        random = (random * 1_103_515_245 + 12_345) & 0x7FFF_FFFF
        parent = table[(random >> 8) & (OLD_NODES - 1)]
        if parent.next is not None:
            replaced += 1
        parent.next = Node(None, 1)
    return replaced


def main() -> None:
    workload = {"trees": trees, "cycles": cycles, "mutation": mutation}[sys.argv[1]]
    table = [Node(None, 0) for _ in range(OLD_NODES if workload is mutation else 0)]
    # Once untimed, which is when PyPy compiles it.
    workload(table, 4)
    start = time.process_time()
    checksum = workload(table, 1)
    print(time.process_time() - start, checksum)


main()
