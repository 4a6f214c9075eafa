"""Running ocistore as a user does, and the other tools."""

import json
import os
import select
import subprocess
import sys
import time
from pathlib import Path


def run(*command, **options):
    """Standard output, as text. The command must succeed."""
    result = subprocess.run(list(map(str, command)), capture_output=True, timeout=120, check=False, **options)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result.stdout.decode(errors="surrogateescape")


def eventually(condition, seconds=15):
    """A costly condition is asked less often, since it takes the processor from what it waits for."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        if result := condition():
            return result
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02 + min(3 * (time.monotonic() - began), 0.2))


def next_line(stream, seconds=60):
    """The next line from a process's pipe. Where `readline` would hang, this fails."""
    line, deadline = b"", time.monotonic() + seconds
    while not line.endswith(b"\n"):
        assert select.select([stream], [], [], max(0, deadline - time.monotonic()))[0], f"it said only {line}"
        byte = os.read(stream.fileno(), 1)
        assert byte, f"it ended after saying {line}"
        line += byte
    return line


class Process(subprocess.Popen):
    """Leaving its block never hangs: after a failure, or a minute, the process is ended."""

    def __exit__(self, failure, *details):
        try:
            if failure:
                self.terminate()
            if self.stdin:
                self.stdin.close()
            self.wait(15 if failure else 60)
        finally:
            self.kill()
            super().__exit__(failure, *details)


class Cli:
    def __init__(self, root):
        self.root = Path(root)
        self.config, self._settings = None, {}

    def configure(self, **settings):
        self.config = self.config or self.root.with_name(self.root.name + ".json")
        self._settings |= settings
        self.config.write_text(json.dumps(self._settings))
        return self

    def command(self, *arguments):
        config = ["--config", self.config] if self.config else []
        return list(map(str, [sys.executable, "-m", "ocistore", "--root", self.root, *config, *arguments]))

    def __call__(self, *arguments, **options):
        return run(*self.command(*arguments), **options)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options))

    def attempt(self, *arguments, **options):
        return subprocess.run(self.command(*arguments), capture_output=True, timeout=120, check=False, **options)

    def fails(self, code, *arguments, **options):
        """The one message that the command fails with."""
        result = self.attempt(*arguments, **options)
        message = result.stderr.decode()
        assert result.returncode == code, message
        assert message.startswith("ocistore: ") and message.count("\n") == 1, message
        return message

    def start(self, *arguments, **options):
        return Process(self.command(*arguments), **options)

    def names(self):
        return [f"{item['name']}:{item['version']}" for item in self.json("ls")]


def overwrite(path, data):
    path.chmod(0o600)
    path.write_bytes(data)
