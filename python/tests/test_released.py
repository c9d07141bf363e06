"""What each release's manual told its users to do, and what it saved, from the repository's history."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import ENVIRONMENT, coldfork
from manual import CHECKOUT, PAGES, blocks, make_project, run, scripts

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

RELEASES = re.findall(r"^\w+", (CHECKOUT / "tests/releases.txt").read_text(), re.MULTILINE)


def git(*arguments):
    return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True)


def files(pattern):
    """The text of each release's files, newest release first, by `release:path`."""
    names = [
        f"{release}:{path}"
        for release in reversed(RELEASES)
        for path in git("ls-tree", "-r", "--name-only", release).splitlines()
        if re.fullmatch(pattern, path)
    ]
    assert names, f"no release has {pattern}"
    return {name: git("show", name) for name in names}


MANUALS = files(r"(README|docs/\w+)\.md")


def scripts_of_no_later_manual():
    """For each page, those scripts, and any before them that write a file that they read."""
    seen = {script for page in PAGES for script in scripts(page.read_text())}
    for name, text in MANUALS.items():
        kept = []
        for script in reversed(scripts(text)):
            written = re.findall(r"(?:--json|>|-out) ([\w.]+)", script)
            if script not in seen or any(file in later for file in written for later in kept):
                kept.insert(0, script)
        seen.update(kept)
        if kept:
            yield pytest.param(kept, id=name)


def once_each(named_texts):
    return [pytest.param(text, id=name) for text, name in {text: name for name, text in named_texts}.items()]


def examples(language):
    return once_each((name, block) for name, text in MANUALS.items() for block in blocks(text, language))


@pytest.mark.parametrize("page", list(scripts_of_no_later_manual()))
def test_its_commands_succeed(page):
    make_project()
    for script in page:
        run(script)


@pytest.mark.parametrize("source", examples("python"))
def test_its_python_examples_run(source):
    Path("example.py").write_text(source)
    subprocess.run([sys.executable, "example.py"], check=True, env=ENVIRONMENT, timeout=300)


@pytest.mark.parametrize("settings", examples("toml"))
def test_its_settings_files_are_accepted(settings):
    make_project()
    Path("coldfork.toml").write_text(settings)
    done = coldfork("serve", "--config", "coldfork.toml", "--check-config")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("saved", once_each(files(r"tests/.*\.json").items()))
def test_its_saved_files_open(saved):
    Path("saved.json").write_text(saved)
    done = coldfork("report", "saved.json", "--html", "page.html", "--csv", "table.csv")
    assert done.returncode == 0, done.stderr
    assert done.stdout and "<svg" in Path("page.html").read_text() and Path("table.csv").read_text()
