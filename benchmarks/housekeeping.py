"""Crashes and damage, and how the everyday commands scale with the size of the store."""

import json
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import ocistore as api
from benchmarks.measure import medians, ocistore, run, scratch, seconds, seconds_and_peak, show, target
from tests.kit.damage.specimen import LOST, OTHER, TRACEBACK, WRONG_BYTES
from tests.kit.images import Layout
from tests.kit.tars import file, tar


def crashes(_rounds):
    """10,000 kills and power cuts, at seeded points of import, rm, gc and upgrade."""

    def trial(seed):
        with scratch() as work:  # It stops at the first round that breaks a promise.
            return Counter(json.loads(run(sys.executable, "-m", "tests.kit.crashes", work, seed, 1000)))

    with ThreadPoolExecutor(5) as pool:  # A round mostly waits.
        outcomes = sum(pool.map(trial, range(1000, 1010)), Counter())
    for outcome, count in sorted(outcomes.items()):
        print(f"  {count:4} {outcome}")
    target("rounds that kept every promise", outcomes.total(), at_least=10_000)


def damage(_rounds):
    """Each harm to each file of a store; EIO, ENOSPC and EDQUOT in each write of import, rm, gc, apply and upgrade."""

    def trial(kind):
        with scratch() as work:
            return json.loads(run(sys.executable, "-m", "tests.kit.damage", work, kind, 0))

    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(zip(("damaged files", "failed writes"), pool.map(trial, ("files", "writes")), strict=True))
    for label, outcome in outcomes.items():
        print(f"  {label}: {outcome['tried']:,} faults tried, {outcome['healed']:,} healed with no command")
    target("faults tried", sum(outcome["tried"] for outcome in outcomes.values()), at_least=1000)
    for problem in (TRACEBACK, WRONG_BYTES, LOST, OTHER):
        cases = [case for outcome in outcomes.values() for case in outcome["problems"].get(problem, ())]
        for case in cases[:10]:
            print(f"    {case}")
        target(problem, len(cases), at_most=0)


def _add_versions(root, numbers):
    """Each is one layer of 11,000 files, of which 50 are its own."""
    common = tar(*(file(f"lib/{n // 100}/{n}", f"common {n}") for n in range(10_950))).rstrip(b"\0")
    common += bytes(-len(common) % 512)
    with api.Store(root) as store:
        for number in numbers:
            with scratch() as source:
                layout = Layout(source)
                own = tar(*(file(f"own/{n}", f"{number} {n}") for n in range(50)))
                store.import_image(layout.tag(layout.manifest(common + own, codec="")), f"app:{number}")


def _everyday(root, work, small):
    listing = seconds(*ocistore(root, "ls"))
    mounting = seconds(*ocistore(root, "mount", work / "mount"))
    run(*ocistore(root, "umount", work / "mount"))
    importing = seconds(*ocistore(root, "import", small, "small:1"))
    run(*ocistore(root, "rm", "small:1"))
    return listing, mounting, importing, *seconds_and_peak(*ocistore(root, "gc"))


def versions(rounds):
    """ls, mount, a small import and gc, with 20 and with 200 versions of an 11,000-file image."""
    with scratch() as work:
        small = Layout(work / "small")
        small.tag(small.manifest(tar(file("hello", "hello"))))
        _add_versions(work / "20", range(20))
        run("cp", "-a", work / "20", work / "200")
        _add_versions(work / "200", range(20, 200))
        run("sync")
        found = medians(
            {count: lambda count=count: _everyday(work / count, work, small) for count in ("20", "200")}, rounds
        )
    for column, label in enumerate(["ls", "mount", "small import", "gc", "gc's memory"]):
        show(
            label,
            {f"{count} versions": figures[column] for count, figures in found.items()},
            "MB" if column == 4 else "s",
        )
        target(f"growth of {label}", found["200"][column] / found["20"][column], at_most=10 if "gc" in label else 1.25)


BENCHMARKS = {"crashes": crashes, "damage": damage, "versions": versions}
