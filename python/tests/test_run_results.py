"""Under `coldfork run`, what a program drops still ends, and at most one copy of its data is kept."""

import subprocess
import sys
from pathlib import Path

import pytest
from freezing import needs_immortals
from test_run import PYTHON, run, script

pytestmark = pytest.mark.usefixtures("outside_checkout")


def same_as_alone(source):
    program = script(source)
    alone = subprocess.run([PYTHON, program], capture_output=True, text=True, check=True).stdout
    assert run(PYTHON, program) == (alone, [])
    return alone


ENDINGS = """
    import collections, functools, mmap, weakref
    import numpy
    class Thing:
        def method(self):
            pass
    class Noisy:
        def __del__(self):
            ended.append(True)
    def watched():
        thing = Thing()
        references.append(weakref.ref(thing, ended.append))
        return thing
    def far(thing):
        for _ in range(3000):
            thing = [thing]
        return thing
    def attribute(thing):
        holder = Thing()
        holder.thing = thing
        return holder
    def in_array(thing):
        array = numpy.empty(1, object)
        array[0] = thing
        return array
    holders = [
        lambda it: it, far, attribute, in_array, lambda it: lambda: it, lambda it: lambda default=it: None,
        lambda it: ((it,),), lambda it: frozenset([it]), lambda it: {it: 1}, lambda it: [it].append,
        lambda it: attribute(it).method, lambda it: functools.partial(id, it), lambda it: ValueError(it),
        lambda it: collections.deque([it]), lambda it: iter([it]), lambda it: (in_array(it), 1),
        lambda it: [{"row": [it]} for _ in range(2500)], lambda it: [*([n] for n in range(2500)), [it]],
    ]
    ended, references = [], []
    held = [hold(make()) for make in (Noisy, watched) for hold in holders]
    in_child()
    for count in range(1, len(held) + 1):
        held.pop()
        assert len(ended) == count, count
    print(len(ended))
"""


def test_an_object_ends_with_its_last_holder_of_any_kind():
    assert same_as_alone(ENDINGS) == "36\n"


def test_a_file_is_closed_and_a_view_released_however_many_holders_there_are():
    assert "hello\n" == same_as_alone("""
        import fcntl, numpy
        from multiprocessing import shared_memory
        class Source:
            def __init__(self):
                self.rows = (n for n in range(3))
        class Report:
            def __init__(self):
                self.file = open("report", "w")
                fcntl.flock(self.file, fcntl.LOCK_EX)
                self.file.write("hello")
        sources, report = [Source() for _ in range(2001)], Report()
        memory = shared_memory.SharedMemory(create=True, size=4096)
        rows = [(n, numpy.frombuffer(memory.buf)) for n in range(2001)]
        def total():
            numbers = memory.buf.cast("i")
            in_child()
            return sum(numbers)
        total()
        del report, rows
        memory.close()
        memory.unlink()
        with open("report") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            print(file.read())
    """)


def test_what_was_plain_at_the_fork_closes_what_it_is_given_later():
    assert "a b c\n" == same_as_alone("""
        import numpy
        class Trainer:
            def __init__(self):
                self.rows, self.log, self.parts = [[n] for n in range(5000)], None, ({"logs": []},)
        def written(name):
            file = open(name, "w")
            file.write(name)
            return file
        def closure():
            def keep(file):
                nonlocal kept
                kept = file
            kept = None
            return keep
        def grow_last():
            last = arrays.pop()
            last.resize(100)
        trainer, keep, arrays = Trainer(), closure(), [numpy.zeros(2) for _ in range(2000)]
        in_child()
        trainer.log = written("a")
        trainer.parts[0]["logs"].append(written("b"))
        keep(written("c"))
        grow_last()
        del trainer, keep
        print(*(open(name).read() for name in "abc"))
    """)


def test_a_collection_ends_a_cycle_from_before_the_fork_in_either_process():
    assert "ended\nchild\nended\nparent\n" == same_as_alone("""
        class Noisy:
            def __del__(self):
                print("ended")
        held = [Noisy()]
        held[0].me = held[0]
        def drop(who):
            held.clear()
            gc.collect()
            print(who)
        in_child(lambda: drop("child"))
        drop("parent")
    """)


@pytest.mark.only_where(not (3, 14) <= sys.version_info < (3, 14, 5))
def test_an_automatic_collection_ends_a_cycle_through_old_and_new_objects():
    same_as_alone("""
        class Noisy:
            def __del__(self):
                ended.append(True)
        ended, old, kept = [], Noisy(), []
        in_child()
        old.new = [old]
        del old
        while not ended:
            kept.append([])
            assert len(kept) < 3_000_000
    """)


def test_a_collection_before_each_fork_as_celery_does_copies_nothing():
    program = script("""
        def private():
            with open("/proc/self/smaps_rollup") as lines:
                return next(int(it.split()[1]) for it in lines if it.startswith("Private_Dirty"))
        def collect():
            before = private()
            gc.collect()
            print(private() - before)
        holders = [[[sys.stdout] * 10] for _ in range(40_000)]
        in_child(collect)
    """)
    assert int(run(PYTHON, program)[0]) < 1000 < 4000 < int(run("--mode", "enabled", PYTHON, program)[0])


@pytest.mark.real_apps
def test_an_extension_s_file_is_closed_with_its_dataset():
    assert "4950\n" == same_as_alone("""
        import h5py
        def score():
            source = h5py.File("data.h5", "r")["x"]
            in_child(lambda: source[:])
            return int(source[:].sum())
        with h5py.File("data.h5", "w") as file:
            file["x"] = range(100)
        total = score()
        with h5py.File("data.h5", "a") as file:
            file["score"] = total
        print(total)
    """)


def test_a_fork_from_the_midst_of_a_comprehension_or_a_frozenset_changes_neither():
    assert "[(None, 'a'), (None, 'b')] outer True\n" == same_as_alone("""
        def main(name):
            def launch():
                print([(forks(), name) for name in "ab"], name, end=" ")
            launch()
        def squares():
            yield 0
            global forks
            forks = in_child
            main("outer")
            yield 1
        print(frozenset(squares()) in {frozenset([0, 1])})
    """)


@pytest.mark.only_where(sys.version_info >= (3, 15))
def test_a_lazy_import_stays_undone():
    Path("loud.py").write_text("print('imported')")
    assert same_as_alone("lazy import loud\nin_child()") == ""


FOLDS = """
    import numpy
    class Row:
        def __init__(self, table, n):
            self.table, self.name = table, f"row {n}"
    class Table:
        def __init__(self, count):
            self.rows = [Row(self, n) for n in range(count)]
    def fold(count):
        data = %s
        in_child()
        return sys.getallocatedblocks() - before
    gc.collect()
    before = sys.getallocatedblocks()
    sizes = [fold(n) for n in (%s)]
    gc.collect()
    print(sizes[0], sys.getallocatedblocks() - before)
"""


@pytest.mark.parametrize(
    "data, counts",
    [
        ("[{'name': f'row {n}'} for n in range(count)]", "[40_000] * 4"),
        ("Table(count)", "30_000, 60_000, 120_000"),
        ("numpy.array([f'row {n}' for n in range(count)], object)", "[100_000] * 3"),
    ],
    ids=["rows", "growing cycles", "array"],
)
def test_data_that_is_dropped_and_loaded_again_is_kept_once_at_most(data, counts):
    one_copy, kept = map(int, run(PYTHON, script(FOLDS % (data, counts)))[0].split())
    assert kept < 1.1 * one_copy


@needs_immortals
def test_rows_and_definitions_become_immortal_beside_a_file():
    program = script("""
        import dataclasses, datetime, decimal, enum
        Size = enum.Enum("Size", "small large")
        @dataclasses.dataclass
        class Row:
            log = sys.stderr
            size: Size
            cells: dict
        def cells(n):
            return {"day": datetime.date.fromordinal(n + 1), "price": decimal.Decimal(n), "tags": [str(n)]}
        def main():
            table = {"file": open("log", "w"), "rows": [Row(Size.small, cells(n)) for n in range(2000)]}
            in_child()
            row = table["rows"][77]
            things = row, row.cells, *row.cells.values(), Row, cells, cells.__code__, globals()
            print([sys.getrefcount(it) > 2**30 for it in things].count(False))
        main()
    """)
    assert run(PYTHON, program) == ("0\n", [])
