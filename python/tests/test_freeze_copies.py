"""What a child of a frozen process copies, and what the freeze itself costs."""

import platform
import subprocess
import sys

import pytest
from freezing import needs_immortals, run

pytestmark = pytest.mark.usefixtures("outside_checkout")

LITTLE = 768 << 10


def copied(program):
    return int(run(program, "pymalloc"))


@needs_immortals
def test_a_warm_function_does_not_count_its_constants():
    assert LITTLE > copied("""
        def constant(n):
            return f"{n} is a constant " + "-" * 3000
        read = eval("lambda sink: (%s)" % ",".join(f"sink({constant(n)!r})" for n in range(2000)))
        for _ in range(20):
            read(len)
        coldfork.freeze()
        assert sum(read(len)) == sum(len(constant(n)) for n in range(2000))
        print(copied_by(lambda: read(len)))
    """)


@needs_immortals
def test_variables_from_before_the_freeze_do_not_count_their_values():
    run("""
        def store(value, kept):
            while True:
                kept.append(value)
                yield
        def main():
            value, other, kept = fresh("local"), fresh("suspended"), []
            suspended = store(other, kept)
            next(suspended)
            coldfork.freeze()
            before = [sys.getrefcount(value), sys.getrefcount(other)]
            for _ in range(100):
                kept.append(value)
                next(suspended)
            assert [sys.getrefcount(value), sys.getrefcount(other)] == before
            assert set(kept) == {"fresh local", "fresh suspended"}
        main()
    """)


@needs_immortals
@pytest.mark.parametrize(
    "key", ["text", "text.encode()", "(text, (n, None))", "frozenset([text])"], ids=lambda key: key[:9]
)
def test_a_first_hash_copies_nothing(key):
    assert LITTLE > copied(f"""
        keys = [{key} for n in range(50_000) for text in [fresh(str(n))]]
        def look_up():
            for key in keys:
                assert key not in os.__dict__
        coldfork.freeze()
        print(copied_by(look_up))
    """)


@needs_immortals
def test_a_class_s_first_use_copies_nothing():
    assert LITTLE > copied("""
        classes = [type(f"Class{n}", (), {"number": n}) for n in range(5000)]
        coldfork.freeze()
        print(copied_by(lambda: sum(getattr(kind, "number") for kind in classes)))
    """)


@pytest.mark.only_where(sys.version_info >= (3, 15))
def test_lazy_imports_are_done_before_the_fork_and_a_broken_one_fails_where_it_is_used(tmp_path):
    (tmp_path / "first.py").write_text("lazy from second import table\nlazy import missing")
    (tmp_path / "second.py").write_text("table = [str(n) for n in range(100_000)]")
    assert LITTLE > copied("""
        lazy import first
        coldfork.freeze()
        print(copied_by(lambda: len(first.table)))
        assert immortal(first.table[-1])
        try:
            first.missing
        except ImportError:
            pass
        else:
            raise AssertionError
    """)


@needs_immortals
def test_unfreezing_and_collecting_copies_nothing():
    assert LITTLE > copied("""
        records = [{"to": [n]} for n in range(100_000)]
        coldfork.freeze()
        print(copied_by(lambda: (gc.unfreeze(), gc.collect(), gc.get_objects())))
    """)


@needs_immortals
def test_a_second_freeze_in_a_child_only_reads_the_first_s_objects():
    assert 2 * LITTLE > copied("""
        records = [{"to": [n], "pair": (fresh(str(n)), {n: n})} for n in range(50_000)]
        def freeze_again():
            records[7]["to"].append(Thing())
            records[7]["pair"][1][0] = fresh("later")
            gc.collect()
            coldfork.freeze()
            assert immortal(records[7]["to"][1]) and immortal(records[7]["pair"][1][0])
        coldfork.freeze()
        print(copied_by(freeze_again))
    """)


@pytest.mark.only_where(platform.libc_ver()[0] == "glibc")
def test_new_large_objects_do_not_fill_the_gaps_between_frozen_ones():
    program = """
        things = [bytes(600 + n %% 900) for n in range(40_000)]
        del things[::20]
        %s
        print(copied_by(lambda: [b"x" * (600 + n %% 900) for n in range(1000)]))
    """
    sealed = copied(program % "assert coldfork.freeze(immortal=False).sealed_malloc_bytes > 1 << 20")
    assert sealed < 3 << 19
    # How many of the gaps would be used depends on the version of glibc.
    assert copied(program % "gc.freeze()") > sealed + (1 << 19)


def test_another_thread_s_arena_is_left_alone_wherever_it_lies():
    # With no limit on the stack, the kernel maps other arenas below the main one.
    program = """
import coldfork, resource, threading
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
threading.Thread(target=lambda: print(coldfork.freeze(immortal=False).sealed_malloc_bytes)).start()
"""
    command = ["sh", "-c", 'ulimit -s unlimited && exec "$0" -c "$1"', sys.executable, program]
    assert int(subprocess.check_output(command, timeout=120)) < 64 << 10


def test_freezing_often_takes_little_memory():
    run(
        """
        def resident():
            with open("/proc/self/status") as lines:
                return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon"))
        warnings.simplefilter("ignore")
        records = [{"name": fresh(str(n))} for n in range(40_000)]
        zeros = bytes(256 << 20)
        assert zeros.count(1) == 0
        freeze = coldfork.freeze  # This imports it.
        before = resident()
        for _ in range(12):
            freeze()
        assert resident() < before * 1.05, (before, resident())
        """,
        "pymalloc",
    )


@needs_immortals
def test_an_old_extension_that_holds_none_does_not_turn_immortality_off(tmp_path):
    # What `Py_INCREF` compiled to before 3.12.
    (tmp_path / "old.c").write_text("void hold(long *object) { ++*object; }")
    subprocess.run(["cc", "-shared", "-o", "old.so", "old.c"], check=True)
    run("""
        import ctypes
        ctypes.PyDLL("./old.so").hold(ctypes.py_object(None))
        thing = Thing()
        assert coldfork.freeze().mode == "immortal" and immortal(thing)
    """)


@needs_immortals
def test_a_search_sees_every_generation_and_copies_nothing():
    assert LITTLE > copied("""
        from coldfork._freeze.search import instances
        gc.disable()
        rows, things = [[n] for n in range(100_000)], []
        for generation in 2, 0:
            things.append(Thing())
            gc.collect(generation)
        things.append(Thing())
        assert sorted(map(id, instances(Thing))) == sorted(map(id, things))
        print(copied_by(lambda: instances(Thing)))
    """)
