"""Runs programs from cpython.rs on CPython's own collector, and prints what each operation did.

Between the freeze and the end of a program, the only containers allocated are the program's.
"""

import ctypes
import gc
import sys
import weakref

NEW, NEW_PHOENIX, COPY, LINK, FOLLOW, DROP, RESCUE, WEAK, COLLECT = range(9)


def live_counts():
    """The collector's own counters. gc.get_count() would change them, by making a tuple."""
    interpreter = ctypes.pythonapi.PyInterpreterState_Get
    interpreter.restype = ctypes.c_void_p
    marks = (1_000_000_007, 1_000_000_009, 1_000_000_021)
    gc.set_threshold(*marks)
    address, counts = interpreter(), []
    for mark in marks:
        while ctypes.c_int.from_address(address).value != mark:
            address += 4
        # Each generation's count follows its threshold.
        counts.append(ctypes.c_int.from_address(address + 4))
    gc.collect(0)
    assert (counts[1].value, counts[2].value) == gc.get_count()[1:]
    return counts


def run(thresholds, operations, counts):
    events, ends, variables, refuge = [], [], [None] * 16, [None]

    class Node:
        __slots__ = ("__weakref__", "a", "b", "c", "phoenix", "tag")

        def __del__(self):
            events.append(self.tag)
            if self.phoenix:
                self.c = refuge[0]
                refuge[0] = self

    callbacks = [lambda _, tag=tag: events.append(-tag) for tag in range(len(operations) + 1)]
    young, middle, old = counts
    gc.set_threshold(*thresholds)
    gc.freeze()
    gc.collect()

    tag = 0
    while tag < len(operations):
        code, x, y, field = operations[tag]
        tag += 1
        found = 0
        if code <= NEW_PHOENIX:
            variables[x] = Node()
            variables[x].tag = tag
            variables[x].phoenix = code == NEW_PHOENIX
            variables[x].a = variables[x].b = variables[x].c = None
        elif code == COPY:
            variables[x] = variables[y]
        elif code == LINK and type(variables[x]) is Node:
            setattr(variables[x], "ab"[field], variables[y])
        elif code == FOLLOW and type(variables[y]) is Node:
            variables[x] = getattr(variables[y], "ab"[field])
        elif code == DROP:
            variables[x] = None
        elif code == RESCUE:
            variables[x] = refuge[0]
            refuge[0] = None
        elif code == WEAK and type(variables[y]) is Node:
            variables[x] = weakref.ref(variables[y], callbacks[tag])
        elif code == COLLECT:
            found = gc.collect(field)
        ends.append(f"{len(events)} {found} {young.value} {middle.value} {old.value}")

    start = 0
    for line in ends:
        end, *figures = map(int, line.split())
        print(*figures, *events[start:end])
        start = end


def main():
    counts = live_counts()
    for program in sys.stdin.read().split("\n\n"):
        thresholds, *operations = (tuple(map(int, line.split())) for line in program.splitlines())
        run(thresholds, operations, counts)


main()
