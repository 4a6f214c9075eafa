"""A make-believe machine, on which the manual's paths and hosts exist, and a reader who types its examples there."""

import os
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks.examples.manual import examples_of
from tests.kit import keys, servers
from tests.kit.commands import eventually, run

REGISTRIES = "docker.io", "registry-1.docker.io", "ghcr.io", "registry.example.com"
WEB_SERVER = "updates.example.com"
DISKS = "aos", "lib/containers", "lib/containerd", "lib/ocistore-fleet"
PODMAN = '[containers]\nnetns = "none"\ndefault_ulimits = []\n[engine]\nruntime = "runc"\ncgroup_manager = "cgroupfs"\n'


class Reader:
    """Each method takes the open page's next command that begins with the given words, or file that has them."""

    def __init__(self, work, stack):
        self._work, self._stack, self._left = work, stack, []

    def open(self, page):
        self._left = list(examples_of(page))

    def run(self, *words, says="", **substitutes):
        """One command for each of `words`. Together they must print `says`, and nothing about a slip."""
        said = ""
        for command in (self._command(each, substitutes) for each in words):
            result = subprocess.run(["bash", "-ec", command], capture_output=True, text=True, timeout=600, check=False)
            said += result.stdout + result.stderr
            assert not result.returncode and "no effect" not in said, f"{command}\n{said}"
        assert says in said, said
        return said

    def start(self, words, *, says, **substitutes):
        """A command that goes on, once it has printed `says`. Returns what ends it, as Ctrl-C does."""
        return self.daemon(self._command(words, substitutes), says=says)

    def daemon(self, command, *, says):
        """The same, for one that the page only speaks of."""
        log = self._work / f"log-{len(list(self._work.iterdir()))}"
        with log.open("w") as file:
            process = subprocess.Popen(["bash", "-ec", command], stdout=file, stderr=file, start_new_session=True)

        def end():
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGINT)
            process.wait(60)
            assert "Traceback" not in log.read_text() and "no effect" not in log.read_text(), log.read_text()

        self._stack.callback(end)
        eventually(lambda: process.poll() is not None or says in log.read_text(), 120)
        assert process.poll() is None, f"{command}\n{log.read_text()}"
        return end

    def save(self, words, path):
        """Write a file that the page shows."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(self._take(lambda each: not each.is_command and words in each.text))
        return Path(path)

    def _command(self, words, substitutes):
        command = self._take(lambda each: each.is_command and each.text.startswith(words))
        for placeholder, value in substitutes.items():
            command = command.replace(placeholder, value)
        return command

    def _take(self, fits):
        self._left.remove(example := next(filter(fits, self._left)))
        with open(self._work / "done", "a") as done:
            print(example.place, file=done)
        return example.text


@contextmanager
def machine(work):
    """All that is written to /etc, /var or /run lands in `work`. The only network is loopback."""
    (work / "done").touch()
    _lay_over_directories(work)
    run("ip", "link", "set", "lo", "up")
    Path("/etc/hosts").write_text(
        f"127.0.0.1 localhost fleet.example.com db.example.com {' '.join(REGISTRIES)}\n127.0.0.2 {WEB_SERVER}\n"
    )
    Path("/etc/containers/containers.conf").write_text(PODMAN)
    authority = keys.identity(work, "authority", extensions=keys.CA)
    names = ",".join(f"DNS:{each}" for each in (*REGISTRIES, WEB_SERVER))
    site = keys.identity(work, "site", authority, (*keys.LEAF, f"subjectAltName={names}"))
    variables = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    os.environ.clear()
    os.environ.update(variables, HOME=str(home := work / "home"), SSL_CERT_FILE=str(authority.cert))
    (home / "www").mkdir(parents=True)
    os.chdir(home)
    tls = {"certificate": str(site.cert), "key": str(site.key)}
    with ExitStack() as stack:
        stack.enter_context(servers.registry(work / "registry", http={"addr": "127.0.0.1:443", "tls": tls}))
        stack.enter_context(servers.serving(partial(_answer_from, home / "www"), site, ("127.0.0.2", 443)))
        yield Reader(work, stack)


def _lay_over_directories(work):
    for name in ("etc", "var"):
        for part in ("upper", "work"):
            (work / name / part).mkdir(parents=True)
        options = f"lowerdir=/{name},upperdir={work}/{name}/upper,workdir={work}/{name}/work"
        run("mount", "-t", "overlay", "-o", options, "overlay", f"/{name}")
    for name in DISKS:  # An overlay cannot lie on another.
        run("mkdir", "-p", work / "disks" / name, f"/var/{name}")
        run("mount", "--bind", work / "disks" / name, f"/var/{name}")
    run("mount", "-t", "tmpfs", "tmpfs", "/run")


def _answer_from(directory, request):
    path = directory / request.path.lstrip("/")
    if path.is_file():
        request.file(path.read_bytes())
    else:
        request.reply(404)
