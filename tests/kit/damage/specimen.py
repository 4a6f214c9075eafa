"""A store with a bit of everything, and what it should say and serve."""

import gzip
import json
import os
import random
import shutil
import signal
import sys
import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

import ocistore.aos.update.apply  # These are loaded before forking, which makes each command quick.
import ocistore.api.describe
import ocistore.api.importing
import ocistore.cli
import ocistore.runtime.bundle
from ocistore.store.layout import Kind
from tests.kit.cloud import Pki
from tests.kit.commands import Cli, run
from tests.kit.firmware import RAW, component, squash, write_tree
from tests.kit.images import Layout
from tests.kit.tars import file, tar

TRACEBACK, WRONG_BYTES, LOST, OTHER = "tracebacks", "wrong bytes served", "undamaged items lost", "other wrong results"
UNIT_CONFIG = {"formatVersion": "7", "version": "1.0.0", "nodes": []}
VOLUME_DATA = b"what the instance has kept"


class Result(NamedTuple):
    code: int
    output: str
    errors: str


def noise(seed, version=""):
    return random.Random(seed).randbytes(6000) + version.encode()


class Specimen:
    """`app:2` is desired and came as a delta, over two shared layers. So is the component `os:1`.

    `tool:1` has storage and state, and is pinned. So is `os:2`, which a delta made. `app:1` is retired, and
    gc compacts its pack once it has gone. `plain:1` is not in a pack yet.
    """

    def __init__(self, directory):
        self.directory, self.root, self._template = directory, directory / "store", directory / "template"
        self.cli = Cli(self.root).configure(runtimeDir=str(directory / "run"), verifyPeriod="1s")
        self.pki, self.trees, self.problems = Pki(directory), {}, []
        with ocistore.Store(directory / "builder") as builder, self.open() as store:
            self._fill(builder, store)
            self.holds = {str(item): item.holds for item in store.items()}
            self.users = self._users(store._store)
        run("cp", "-a", self.root, self._template)

    def open(self):
        return ocistore.Store(self.root, config=self.cli.config)

    def reset(self):
        shutil.rmtree(self.root)
        run("cp", "-a", self._template, self.root)

    def files(self):
        return sorted(str(path.relative_to(self._template)) for path in self._template.rglob("*") if path.is_file())

    def command(self, *arguments, before=lambda: None, after=lambda: None):
        """Run the command line in a child of this process. A traceback is noted as a problem."""
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
            if not (child := os.fork()):
                os.dup2(output.fileno(), 1)
                os.dup2(errors.fileno(), 2)
                signal.alarm(100)
                sys.argv, code = self.cli.command(*arguments)[2:], 99
                try:
                    before()
                    ocistore.cli.main()
                except SystemExit as ending:
                    code = ending.code or 0
                except BaseException:
                    traceback.print_exc()
                finally:
                    after()
                    os._exit(code)
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            result = Result(code, *(each.seek(0) or each.read() for each in (output, errors)))
        self.expect("Traceback" not in result.errors and 0 <= code < 99, TRACEBACK, f"{arguments[0]}: {result.errors}")
        return result

    def expect(self, condition, problem, detail):
        if not condition:
            self.problems.append((problem, detail))
        return bool(condition)

    def listed(self):
        """What `ls --json` says, by item."""
        result = self.command("ls", "--json")
        return {f"{item['name']}:{item['version']}": item for item in json.loads(result.output or "[]")}

    def volume_files(self, bundle):
        sources = {
            each["destination"]: each["source"] for each in json.loads((bundle / "config.json").read_text())["mounts"]
        }
        return Path(sources["/storage"], "kept"), Path(sources["/state.dat"])

    def _image(self, item, *layers, **options):
        self.trees[item] = {name: data for layer in layers for name, data in layer.items()}
        layout = Layout(self.directory / item.replace(":", "-"))
        return layout.tag(layout.manifest(*(tar(*map(file, each, each.values())) for each in layers), **options))

    def _fill(self, builder, store):
        shared, work = {f"lib/{number}": noise(number) for number in range(3)}, self.directory
        for version in "123":
            own = {"app": noise("app", version), "same": noise("same")}
            if version == "1":  # The large file is punched out. The others share blocks with files that stay.
                old = [random.Random(number).randbytes(100_000) for number in range(2)]
                own = {"old/0": old[0], "old/1": old[1], **own, "large": noise("large") * 30}
            builder.import_image(self._image(f"app:{version}", shared, {"etc": b"etc"}, own), f"app:{version}")
        for version in "12":
            self.trees[f"os:{version}"] = tree = {"kernel": noise("kernel", version), "same": noise("os")}
            builder.import_image(squash(write_tree(work / f"os{version}", tree)), f"os:{version}")

        keys = {"key": self.pki.signer.key, "chain": [self.pki.signer.cert, self.pki.intermediate.cert]}
        for number in (1, 2, 3):
            bases, to = [f"app:{number - 1}"] * (number > 1), work / f"www{number}"
            builder.publish(f"app:{number}", "os:1", to=to, units=[self.pki.unit.cert], delta_from=bases, **keys)
            self.next_status = to / "desired-status.json"
            config = UNIT_CONFIG | {"version": f"{number}.0.0"}
            self.next_status.write_text(json.dumps(json.loads(self.next_status.read_text()) | {"unitConfig": config}))
            if number < 3:
                store.apply(self.next_status, ca=self.pki.root.cert, key=self.pki.unit.key)

        quotas = {"quotas": {"storageLimit": 100_000, "stateLimit": 1000}}
        store.import_image(
            self._image("tool:1", {"tool": noise("tool"), "lib/0": noise(0)}, item_config=quotas), "tool:1"
        )
        store.import_image(builder.delta("os:1", "os:2", work / "delta").destination)
        store.import_image(component(Layout(work / "boot"), RAW, gzip.compress(noise("boot"))), "boot:1")
        (plain := work / "plain.json").write_text('{"compression": "none"}')
        with ocistore.Store(self.root, config=plain) as uncompressed:
            uncompressed.import_image(self._image("plain:1", {"plain": noise("plain"), "lib/1": noise(1)}), "plain:1")
        store.pin("tool:1", "os:2", "plain:1")
        self.new_image = self._image("new:1", shared, {f"new/{number}": noise(f"new {number}") for number in range(4)})
        for item in ("app:2", "tool:1"):
            store.prepare(item, work / "bundle", ["true"])
            for path in self.volume_files(work / "bundle") if item == "tool:1" else ():
                path.write_bytes(VOLUME_DATA)
            store.release(work / "bundle")

    @staticmethod
    def _users(store):
        """For each stored file's sha256, and each pack's name, the items whose content is in it."""
        users = {}
        for item in store.catalog.items():
            layers = (store.content.layer(layer.digest) for layer in item.record.layers if layer.ref[0] is Kind.LAYER)
            for raw in (*(raw for _, raw in item.record.refs()), *(raw for each in layers for raw in each.objects())):
                users.setdefault(raw.hex(), set()).add(str(item.name))
        store.content.forget()
        for pack in store.content.objects.packs:
            users[os.path.basename(pack.path)] = set().union(
                *(users.get(raw.hex(), ()) for raw in pack.table.digests())
            )
        return users
