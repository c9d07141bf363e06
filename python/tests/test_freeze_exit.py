"""At a normal exit, a program that froze writes what it would have written anyway."""

import gzip
import lzma
import zipfile
from pathlib import Path

import pytest
from freezing import run

pytestmark = pytest.mark.usefixtures("outside_checkout")

FREEZE = "warnings.simplefilter('ignore'); coldfork.freeze()\n"
WRITERS = """
import atexit, bz2, csv, gzip, lzma, tempfile, zipfile
held = {}

class Report:
    def __init__(self, name):
        self.file, self.cycle = open(name, "w"), [self]
    def __del__(self):
        self.file.write("kept")

def journal(name):
    with open(name, "w") as file:
        try:
            yield
        finally:
            file.write("kept")

def write_all():
    held["text"] = open("text", "w")
    held["text"].write("kept")
    held["binary"] = [open("binary", "w+b")]
    held["binary"][0].write(b"kept")
    held["csv"] = csv.writer(open("csv", "w"), lineterminator="")
    held["csv"].writerow(["kept"])
    held["gzip"], held["xz"] = gzip.open("gzip", "wt"), lzma.open("xz", "wt")
    held["gzip"].write("kept"), held["xz"].write("kept")
    held["zip"] = zipfile.ZipFile("zip", "w")
    held["zip"].writestr("member", "kept")
    held["report"], held["journal"] = Report("report"), journal("journal")
    next(held["journal"])
    held["temporary"] = tempfile.NamedTemporaryFile(dir=".")
    held["handler"] = open("handler", "w")

atexit.register(lambda: held["handler"].write("kept"))
"""
READERS = {
    **dict.fromkeys(["text", "binary", "csv", "report", "journal", "handler"], Path.read_bytes),
    "gzip": lambda path: gzip.decompress(path.read_bytes()),
    "xz": lambda path: lzma.decompress(path.read_bytes()),
    "zip": lambda path: zipfile.ZipFile(path).read("member"),
}


@pytest.mark.parametrize(
    "steps",
    [
        FREEZE + "write_all()",
        "write_all()\n" + FREEZE,
        "write_all()\n" + FREEZE + "held = {'handler': held['handler']}\n" + FREEZE + "sys.exit()",
        "write_all()\ncoldfork.freeze(immortal=False)",
    ],
    ids=["opened after", "opened before", "dropped between two", "not immortal"],
)
def test_every_kind_of_writer_finishes(steps, tmp_path):
    run(WRITERS + steps)
    assert {path.name: READERS[path.name](path) for path in tmp_path.iterdir()} == dict.fromkeys(
        READERS, b"kept"
    )


def test_a_finalizer_runs_once_and_can_print():
    program = "class Noisy:\n def __del__(self): print('gone')\nold = Noisy()\n" + FREEZE + "new = Noisy()"
    assert run(program) == "gone\ngone\n"


def test_what_a_daemon_thread_is_using_is_left_alone():
    assert "done\n" == run("""
        warnings.simplefilter("ignore")
        reader, writer = os.pipe()
        lines, started = open(reader), threading.Event()
        class Noisy:
            def __del__(self):
                print("finalized while in use")
        def follow(mine):
            started.set()
            yield lines.readline()
        threading.Thread(target=list, args=[follow(Noisy())], daemon=True).start()
        started.wait()
        coldfork.freeze()
        print("done")
    """)
