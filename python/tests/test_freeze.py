"""What `coldfork.freeze` reaches, and what a program can still do afterwards."""

import sys

import pytest
from freezing import needs_immortals, run
from harness import HAS_IMMORTALS

pytestmark = pytest.mark.usefixtures("outside_checkout")


@needs_immortals
def test_a_freeze_with_nothing_new_keeps_next_to_nothing():
    program = """
        later = [coldfork.freeze() for _ in range(12)][2:]
        print(sum(it.immortal_objects for it in later), sum(it.sealed_malloc_bytes for it in later))
    """
    objects, sealed = map(int, run(program, "pymalloc").split())
    assert objects < 500 and sealed < 160 << 10


@needs_immortals
def test_reading_a_frozen_heap_copies_nothing():
    program = """
        records = {str(n): {"name": f"record {n}", "pair": (n, n + 0.5), "to": []} for n in range(50_000)}
        def read():
            for key, record in records.items():
                name, (whole, half), to = record.values()
            gc.collect()
        coldfork.freeze(immortal=%s)
        print(copied_by(read))
    """
    assert int(run(program % False, "pymalloc")) > 15 << 20
    assert int(run(program % True, "pymalloc")) < 512 << 10


def test_new_objects_do_not_fill_the_gaps_between_frozen_ones():
    program = """
        things = [bytes(100) for _ in range(200_000)]
        del things[::50]
        %s
        print(copied_by(lambda: [bytes(100) for _ in range(4000)]))
    """
    assert int(run(program % "gc.freeze()", "pymalloc")) > 10 << 20
    sealed = "assert coldfork.freeze(immortal=False).sealed_bytes > 4000 * 133"
    assert int(run(program % sealed, "pymalloc")) < 2 << 20


def test_another_allocator_is_left_alone():
    assert run("print(coldfork.freeze(immortal=False).sealed_bytes)", "malloc") == "0\n"


@needs_immortals
def test_it_reports_what_it_froze():
    run("""
        first = coldfork.freeze()
        assert first.mode == "immortal" and first.immortal_objects > first.permanent_objects > 1000
        assert gc.get_freeze_count() > 1000
        gc.unfreeze()
        assert gc.get_freeze_count() == 0
        more = [[fresh(str(n))] for n in range(10_000)]
        second = coldfork.freeze()
        assert 20_000 < second.immortal_objects < 21_000, second
    """)


@needs_immortals
def test_it_finds_what_the_collector_does_not_show():
    run("""
        keyed = {fresh("key"): 1}
        nested = ((fresh("deep"), 1e300 / 7), {fresh("inner key"): fresh("inner value")})
        class Keyed(dict):
            pass
        subclassed = Keyed({fresh("key"): 1})
        function = eval("lambda: lambda: ('a constant', 12345.5, frozenset({'a member'}))")
        named = type(fresh("name"), (), {})
        interned = sys.intern(fresh("interned"))
        def suspended(local):
            yield
        generator = suspended(fresh("local"))
        gc.collect()
        assert not gc.is_tracked(nested[0])

        coldfork.freeze()
        inner = function.__code__.co_consts[-1]
        assert all(map(immortal, [
            *keyed, *nested[0], *nested[1], *nested[1].values(), *subclassed, inner, inner.co_consts,
            *inner.co_consts, inner.co_linetable, named.__name__, interned,
            generator.gi_frame.f_locals["local"],
        ]))
        assert sys.intern(fresh("interned")) is interned and not immortal(fresh("later"))
    """)


@needs_immortals
def test_it_finds_local_variables_on_every_thread():
    run("""
        frozen, held = threading.Event(), threading.Event()
        def hold():
            table = {fresh("key"): fresh("value")}
            held.set()
            frozen.wait()
            assert all(map(immortal, [table, *table, *table.values()]))
        def main():
            thread = threading.Thread(target=hold)
            thread.start()
            held.wait()
            pair = (fresh("first"), fresh("second"))
            coldfork.freeze()
            frozen.set()
            thread.join()
            assert all(map(immortal, [pair, *pair]))
        main()
    """)


@needs_immortals
def test_a_second_freeze_looks_into_what_the_first_froze():
    run("""
        table = {}
        coldfork.freeze()
        table[fresh("key")] = fresh("value")
        coldfork.freeze()
        assert all(map(immortal, [*table, *table.values()]))
    """)


@needs_immortals
def test_a_caller_s_later_variables_still_die():
    run("""
        def main():
            frames = [sys._getframe()]
            coldfork.freeze()
            frames.clear()
            later = Thing()
            return weakref.ref(later)
        assert main()() is None
    """)


@needs_immortals
def test_a_tuple_that_is_being_built_can_still_grow():
    run("assert len(tuple(coldfork.freeze() if n in (3, 10) else n for n in range(100))) == 100")


@needs_immortals
def test_deep_nesting_needs_no_stack():
    run("""
        chain = ()
        for _ in range(200_000):
            chain = (chain,)
        assert coldfork.freeze().immortal_objects > 200_000
    """)


@needs_immortals
def test_numpy_arrays_keep_their_values_and_lose_their_counts():
    run("""
        import numpy as np
        numbers = np.arange(100_000.0)
        words = np.array([fresh(str(n)) for n in range(100)], dtype=object)[::2]
        rows = np.zeros(2, [("n", "i4"), ("text", "O")])
        rows["text"] = fresh("row")
        loop = np.empty(1, dtype=object)
        loop[0] = (loop, np.ma.array([fresh("masked")], dtype=object, mask=[True]))
        coldfork.freeze()

        assert all(map(immortal, [numbers, *words.base, rows["text"][0], loop[0][1].data[0]]))
        # numpy computes in place on an array that only the expression holds.
        assert (numbers + 1 + numbers)[7] == 15 and numbers[7] == 7
        words[0] = later = Thing()
        later = weakref.ref(later)
        words[0] = None
        assert later() is None
        del numbers, words, rows, loop
        gc.collect()
        assert np.linalg.inv(np.eye(3) * 2)[1, 1] == 0.5
    """)


@needs_immortals
def test_weak_references_and_finalizers_work_for_new_objects_only():
    run("""
        calls = []
        class Noisy:
            def __del__(self):
                calls.append("del")
        old, values = Noisy(), weakref.WeakValueDictionary()
        values["old"] = old
        before = weakref.ref(old, calls.append)
        coldfork.freeze()

        after = weakref.ref(old, calls.append)
        values["new"] = new = Noisy()
        new.cycle, new.old = new, old
        del old, new
        gc.collect()
        assert calls == ["del"] and list(values) == ["old"] and before() is after() is values["old"]
    """)


@needs_immortals
def test_frozen_objects_can_be_changed_and_dropped():
    run("""
        import io, json
        items, table, thing, text, data = [fresh("a")], {"n": 1}, Thing(), fresh("text"), bytearray(9)
        buffer, same_text, pairs = io.BytesIO(b"x" * 100), text, zip(range(9), range(9))
        contents = buffer.getvalue()
        coldfork.freeze()

        for holder in items.append, lambda new: table.update(new=new), lambda new: setattr(thing, "a", new):
            new = Thing()
            new.cycle, new.value = new, fresh("value")
            holder(new)
        watched = weakref.ref(new)
        del new
        gc.collect()
        assert items[1].value == table["new"].value == thing.a.value == "fresh value"
        del thing.a
        gc.collect()
        assert watched() is None

        text += "!"
        data += bytes(100_000)
        buffer.write(b"y")
        assert same_text == "fresh text" and contents[0] == 120 and list(pairs)[:2] == [(0, 0), (1, 1)]
        thing.__class__ = type("Other", (), {})
        items.clear()
        del items, table, thing, sys.modules["json"], json
        gc.collect()
        import json
        assert json.loads("[1]") == [1]
    """)


@needs_immortals
def test_the_program_may_freeze_and_unfreeze_by_itself():
    run("""
        early = [fresh("early")]
        early.append(early)
        gc.freeze()
        coldfork.freeze()
        assert immortal(early[0])
        early.append(Thing())
        watched = weakref.ref(early[2])
        gc.freeze()
        gc.unfreeze()
        del early
        gc.collect()
        assert watched() is not None
    """)


@needs_immortals
@pytest.mark.parametrize("step", ["coldfork.freeze()", "hot_code.gather()"])
def test_other_threads_may_be_busy(step):
    run(f"""
        import json
        from coldfork._freeze import hot_code
        from concurrent.futures import ThreadPoolExecutor
        sys.setswitchinterval(1e-5)
        stop = threading.Event()
        def churn():
            while not stop.is_set():
                cycle = [tuple(str(n) for n in range(50))]
                cycle.append(cycle)
                assert json.loads(json.dumps(cycle[0])) == list(cycle[0])
        with ThreadPoolExecutor() as pool:
            running = [pool.submit(churn) for _ in range(3)]
            for _ in range(20):
                {step}
            stop.set()
        for future in running:
            future.result()
    """)


@needs_immortals
def test_a_multiprocessing_pool_reads_the_frozen_heap():
    run("""
        import multiprocessing
        table = {n: fresh(str(n)) for n in range(1000)}
        def look_up(key):
            return table[key], immortal(table[key])
        coldfork.freeze()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(look_up, [1, 999]) == [("fresh 1", True), ("fresh 999", True)]
    """)


@pytest.mark.only_where(not (3, 14) <= sys.version_info < (3, 14, 5))
def test_full_collections_do_not_wait_for_a_heap_that_is_frozen():
    run("""
        heap = [[] for _ in range(500_000)]
        coldfork.freeze(immortal=False)
        gc.set_threshold(100, 1, 1)
        before = gc.get_stats()[2]["collections"]
        young = [[] for _ in range(5000)]
        assert gc.get_stats()[2]["collections"] > before
    """)


@pytest.mark.parametrize(
    "disguise",
    [
        pytest.param("", marks=pytest.mark.only_where(not HAS_IMMORTALS)),
        "sys.abiflags = 'd'",
        "sys.implementation.name = 'other'",
    ],
)
def test_an_unknown_interpreter_gets_a_warning_and_keeps_its_counts(disguise):
    run(f"""
        {disguise}
        thing = Thing()
        watched = weakref.ref(thing)
        with warnings.catch_warnings(record=True) as caught:
            frozen = coldfork.freeze()
        assert [w.category for w in caught] == [RuntimeWarning] and "3.12 to 3.15" in str(caught[0].message)
        assert (frozen.mode, frozen.immortal_objects) == ("frozen", 0) and frozen.permanent_objects > 1000
        del thing
        assert watched() is None
    """)
