"""Generated apps do the same under coldfork, with no flag, as under gunicorn."""

import itertools
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from differential import ACTS, App, compare


def kinds_of_act(seed):
    return {name.rpartition("_")[0] for name in App(seed).acts}


def seeds_with_every_act():
    seeds, lacking = [], set(ACTS)
    for seed in itertools.count():
        if not lacking:
            return seeds
        if lacking & kinds_of_act(seed):
            seeds.append(seed)
            lacking -= kinds_of_act(seed)


def test_generated_apps_agree_with_gunicorn(tmp_path):
    seeds = seeds_with_every_act()
    assert {App(seed).interface for seed in seeds} == {"wsgi", "asgi"}
    # Several at once, since gunicorn's ASGI worker waits a second each time that it is told to leave.
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda seed: compare(seed, tmp_path / str(seed)), seeds))
    assert not any(reports), "\n".join(filter(None, reports))


def test_apps_with_threads_agree_after_a_refork(tmp_path):
    threaded = {name for name in ACTS if name.endswith("_thread")}
    seeds = [*itertools.islice((it for it in itertools.count() if kinds_of_act(it) <= threaded), 4)]
    reforks = Counter()
    with ThreadPoolExecutor(4) as pool:
        reports = list(
            pool.map(lambda it: compare(it, tmp_path / str(it), "reforked", reforks=reforks), seeds)
        )
    assert not any(reports) and reforks["done"], (reforks, reports)


def test_the_comparison_notices_an_id_that_workers_share(tmp_path):
    seed = next(n for n in itertools.count() if kinds_of_act(n) == {"uuid_id"} and App(n).interface == "wsgi")
    report = compare(seed, tmp_path, "gunicorn", ["--preload"])
    assert "right: [{'id': 0}, {'id': 1}, " in report
    assert "seen:  [{'id': 0}, {'id': 0}, " in report
