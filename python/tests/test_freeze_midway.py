"""A freeze changes no result, whatever the program is in the midst of."""

import sys
import textwrap
from pathlib import Path

import pytest
from freezing import needs_immortals, run

pytestmark = pytest.mark.usefixtures("outside_checkout")

# Each calls `here()` once with something half done, and checks what comes of it.
PLACES = """
import itertools, json, pickle, re

def numbers(at=7, count=40):
    for n in range(count):
        if n == at:
            here()
        yield n + 1000

def same(got, wanted):
    assert got == wanted and hash(got) == hash(wanted) and got in {wanted}, (got, wanted)

def a_frozenset():
    same(frozenset(numbers()), frozenset(range(1000, 1040)))

def a_union():
    same(frozenset([1]).union(numbers()), frozenset([1, *range(1000, 1040)]))

def a_tuple():
    same(tuple(numbers(at=10)), tuple(range(1000, 1040)))

def a_tuple_that_is_used_again():
    for pairs in zip, itertools.zip_longest:
        hashes = list(map(hash, pairs(range(500, 540), numbers())))
        assert hashes == [hash((n, n + 500)) for n in range(500, 540)]

def displays():
    assert [[*numbers()][-1], {n: [n] for n in numbers()}[1039], len({*numbers()})] == [1039, [1039], 40]

def a_sort():
    assert sorted(range(50), key=lambda n: (n == 20 and here(), -n)[1]) == list(range(49, -1, -1))

def a_string():
    text = fresh("a")
    text += re.sub("b", lambda _: here() or "c", "abd")
    text += "e"
    same(text, "fresh aacde")

def a_parser():
    assert json.loads('[[1], {}, [2]]', object_hook=lambda _: here()) == [[1], None, [2]]
    loaded = pickle.loads(pickle.dumps(((1.5, "a"), frozenset([2.5, Here()]))))
    same(loaded, ((1.5, "a"), frozenset([2.5, None])))

class Here:
    def __reduce__(self):
        return here, ()

def a_class():
    class Meta(type):
        def mro(cls):
            here()
            return super().mro()
    class Made(metaclass=Meta):
        first = [n for n in numbers()]
        def own(self):
            return __class__
    Made.later = 1
    assert Made().own() is Made and len(Made.first) == 40 and Made.later == 1

def a_comprehension_that_shadows_a_closure(name="outer"):
    def launch(names):
        return [(here(), name) for name in names], name
    def suspended():
        yield [name for name in "ab"]
        yield name
    generator = suspended()
    next(generator)
    assert launch("a") == ([(None, "a")], "outer") and next(generator) == "outer"

def a_copy_of_the_variables(first=1):
    copy = locals()
    second = 2
    here()
    assert list(copy) == ["first"]

def a_profiler():
    def profiled(value):
        return value
    sys.setprofile(lambda frame, event, _: event == "call" and here())
    value = profiled([1])
    sys.setprofile(None)
    assert value == [1]

def a_finalizer():
    class Ending:
        def __del__(self):
            self.__class__, ended[:] = Thing, [here(), *ended]
    ended = []
    Ending()
    cycle = Ending()
    cycle.me, cycle.rows = cycle, [[n] for n in range(10)]
    del cycle
    gc.collect()
    assert ended == [None, None]

def a_handler():
    try:
        raise KeyError(fresh("key"))
    except KeyError:
        here()
        assert sys.exc_info()[1].args == ("fresh key",)
"""
FORK = """
def here():
    "The child goes on, and the parent ends as it does."
    warnings.simplefilter("ignore")
    coldfork.freeze()
    if os.fork():
        os._exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
EACH_IN_A_CHILD = """
for name, place in list(globals().items()):
    if name.startswith(("a_", "displays")):
        if not os.fork():
            place()
            gc.collect()
            os._exit(0)
        assert os.wait()[1] == 0, name
        print(name, flush=True)
"""


def imported(source):
    """Run `source` as a module that the program imports."""
    Path("loaded.py").write_text("from __main__ import *\n" + textwrap.dedent(source))
    return run("import loaded")


@pytest.mark.parametrize("runner", [run, imported], ids=["script", "import"])
def test_the_program_goes_on_from_any_place(runner):
    assert len(runner(FORK + PLACES + EACH_IN_A_CHILD).split()) == 14


TEMPORARIES = """
    import mmap
    ended = []
    class Noisy:
        def __del__(self):
            ended.append("del")
    def steps():
        try:
            yield
        finally:
            ended.append("finally")
    class Loader:
        def __init__(self, block):
            self.parts, view, noisy, watched = [], memoryview(block), [[Noisy()]], Thing()
            weakref.finalize(watched, ended.append, "watched")
            for _ in steps():
                coldfork.freeze(%s)
                break
            self.parts.append(Noisy())
    warnings.simplefilter("ignore")
    block, rows = mmap.mmap(-1, 100), [{"name": fresh(str(n))} for n in range(2000)]
    Loader(block)
    block.close()
    assert sorted(ended) == ["del", "del", "finally", "watched"], ended
"""


def test_an_import_still_ends_what_it_drops_after_the_freeze():
    again = "    kept = Noisy(); coldfork.freeze(); del kept; assert len(ended) == 5"
    imported(TEMPORARIES % "" + again)


def test_a_factory_does_too_if_the_freeze_is_told():
    run(TEMPORARIES % "midway=True")


@needs_immortals
def test_an_import_s_data_and_all_of_the_finished_modules_become_immortal():
    imported("""
        import logging
        rows = [{"name": fresh(str(n)), "tags": [n]} for n in range(2000)]
        coldfork.freeze()
        assert all(map(immortal, [rows[0], rows[5]["name"], rows[9]["tags"], logging.root, logging._lock]))
    """)


@pytest.mark.only_where(sys.version_info >= (3, 15))
def test_a_lazy_import_is_not_done_while_its_module_is_half_done():
    Path("user.py").write_text("lazy from loaded import setting")
    assert "final\n" == imported("""
        setting = "default"
        import user
        coldfork.freeze()
        setting = "final"
        print(user.setting)
    """)


@needs_immortals
def test_warm_code_still_counts_a_constant_that_has_stayed_mortal():
    imported("""
        constant = Thing()
        watched, read = weakref.ref(constant), eval("lambda: 'here'")
        read.__code__ = read.__code__.replace(co_consts=(constant, constant))
        for _ in range(20):
            read()
        coldfork.freeze()
        count = sys.getrefcount(constant)
        kept = [read() for _ in range(100)]
        assert sys.getrefcount(constant) == count + 100
    """)


@needs_immortals
def test_gathering_code_leaves_compiled_traces_right(monkeypatch):
    monkeypatch.setenv("PYTHON_JIT", "1")
    assert "4998\n" == run("""
        from coldfork._freeze import hot_code
        def convert(text):
            return int(text)
        def parse(text):
            try:
                return convert(text)
            except ValueError:
                return -1
        def total(texts):
            result = 0
            for text in texts:
                result += parse(text)
            return result
        stays, texts = [total.__code__], ["1"] * 5000
        total(texts)
        hot_code.gather()
        coldfork.freeze()
        texts[4000] = "x"
        print(total(texts))
    """)
