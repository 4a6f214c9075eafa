"""The shim: one small program that is the parent of all instances, writes their logs, and records their exit codes.

It outlives the agent, and ends when it has neither a container nor a connection. If it is killed, the containers go
on: each has its pipe open for reading too, so its writes wait for the next shim and do not fail.

Its standard input is the socket to listen on. A request is a line of JSON, and a later release must still send these:
`{"logs": DIRECTORY, "size": BYTES}`, and `{"create": COMMAND, "in": DIRECTORY}`, whose answer is the exit status.
"""

import json
import os
import selectors
import signal
import socket
import sys
import time
from contextlib import suppress
from functools import partial

from ocistore.agent.logs import LogWriter
from ocistore.linux import libc

OUTPUT, PID, EXIT = "output", "pid", "exit"
"""The files in an instance's directory: its pipe, its process's id, and that id with the exit code."""

_SET_CHILD_SUBREAPER = 36
_FLUSH_PERIOD = 0.25
"""It also bounds how fast an instance can wear the flash: by half of its log's size in each."""
_PIPE_SIZE = 1 << 16


class Shim:
    """The shim's connections, children and logs."""

    def __init__(self, directory: str, listener: socket.socket) -> None:
        self._directory, self._listener, self._selector = directory, listener, selectors.DefaultSelector()
        self._log_dir, self._log_size, self._flush_at = "", 0, 0.0
        self._connections: dict[socket.socket, bytes] = {}
        self._pipes: dict[int, str] = {}
        """The instance's directory, for each open pipe. The other tables have such directories too."""
        self._logs: dict[str, LogWriter] = {}
        self._creating: dict[int, tuple[socket.socket, str]] = {}
        self._containers: dict[int, str] = {}

    def serve(self) -> None:
        wake, waker = socket.socketpair()
        waker.setblocking(False)
        signal.set_wakeup_fd(waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        self._selector.register(wake, selectors.EVENT_READ, partial(self._reap, wake))
        self._selector.register(self._listener, selectors.EVENT_READ, self._accept)
        self._accept()  # Whoever has started us has connected already.
        while self._connections or self._pipes or self._creating or self._containers:
            waiting = [log for log in self._logs.values() if log.has_pending]
            if waiting and time.monotonic() >= self._flush_at:
                for log in waiting:
                    log.flush()
                self._flush_at = time.monotonic() + _FLUSH_PERIOD
            for key, _ in self._selector.select(max(0, self._flush_at - time.monotonic()) if waiting else None):
                with suppress(OSError, ValueError, LookupError):  # One instance's trouble must not be the others'.
                    key.data()

    def _accept(self) -> None:
        connection, _ = self._listener.accept()
        self._connections[connection] = b""
        self._selector.register(connection, selectors.EVENT_READ, partial(self._receive, connection))

    def _receive(self, connection: socket.socket) -> None:
        data = b""
        with suppress(ConnectionError):
            data = connection.recv(_PIPE_SIZE)
        *requests, self._connections[connection] = (self._connections[connection] + data).split(b"\n")
        if not data:
            self._hang_up(connection)
        for request in map(json.loads, requests):
            if "logs" in request:
                self._set_logs(request["logs"], request["size"])
            else:
                self._create(connection, request["create"], request["in"])

    def _hang_up(self, connection: socket.socket) -> None:
        self._selector.unregister(connection)
        del self._connections[connection]
        connection.close()

    def _set_logs(self, log_dir: str, size: int) -> None:
        """Then take up the pipes that an earlier shim has left."""
        self._log_dir, self._log_size = log_dir, size
        for directory, log in self._logs.items():
            log.path, log.size = self._log_path(directory), size
        for directory in {entry.path for entry in os.scandir(self._directory)}.difference(self._pipes.values()):
            with suppress(OSError):
                self._read(self._open_pipe(directory))

    def _create(self, connection: socket.socket, command: list[str], directory: str) -> None:
        try:
            self._open_pipe(directory)
            streams = [(os.POSIX_SPAWN_OPEN, fd, f"{directory}/{OUTPUT}", os.O_RDWR, 0) for fd in (1, 2)]
            pid = os.posix_spawn(
                command[0], command, os.environ, file_actions=streams, setsigdef=signal.valid_signals()
            )
        except OSError:
            self._drain(directory)
            self._hang_up(connection)
        else:
            self._creating[pid] = connection, directory

    def _open_pipe(self, directory: str) -> int:
        pipe = os.open(f"{directory}/{OUTPUT}", os.O_RDONLY | os.O_NONBLOCK)
        self._pipes[pipe] = directory
        self._logs.setdefault(directory, LogWriter(self._log_path(directory), self._log_size))
        self._selector.register(pipe, selectors.EVENT_READ, partial(self._read, pipe))
        return pipe

    def _read(self, pipe: int) -> bool:
        """Returns whether there may be more."""
        directory = self._pipes[pipe]
        try:
            data = os.read(pipe, _PIPE_SIZE)
        except BlockingIOError:
            return False
        self._logs[directory].add(data)
        if not data:
            self._selector.unregister(pipe)
            os.close(pipe)
            del self._pipes[pipe]
            self._flush(directory)
            if directory not in self._pipes.values():
                del self._logs[directory]
        return bool(data)

    def _drain(self, directory: str) -> None:
        """Get the last words of a process that has ended into its log, before anyone is told."""
        for pipe in [pipe for pipe, owner in self._pipes.items() if owner == directory]:
            for _ in range(64):  # Another process may have been handed the pipe, and write for ever.
                if not self._read(pipe):
                    break
        self._flush(directory)

    def _flush(self, directory: str) -> None:
        while directory in self._logs and self._logs[directory].has_pending:
            self._logs[directory].flush()

    def _reap(self, wake: socket.socket) -> None:
        wake.recv(_PIPE_SIZE)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, code = ended[0], os.waitstatus_to_exitcode(ended[1])
            with suppress(OSError, ValueError):
                self._on_exit(pid, code if code >= 0 else 128 - code)

    def _on_exit(self, pid: int, code: int) -> None:
        if pid in self._creating:
            connection, directory = self._creating.pop(pid)
            self._drain(directory)
            with suppress(OSError, ValueError), open(f"{directory}/{PID}") as file:
                os.waitid(os.P_PID, child := int(file.read()), os.WEXITED | os.WNOHANG | os.WNOWAIT)  # It is ours.
                self._containers[child] = directory
            connection.sendall(b"%d\n" % code)
        elif pid in self._containers:
            self._drain(directory := self._containers.pop(pid))
            with open(f"{directory}/{EXIT}", "w") as file:
                file.write(f"{pid} {code}\n")

    def _log_path(self, directory: str) -> str:
        return f"{self._log_dir}/{os.path.basename(directory)}.log"


def main() -> None:
    if os.fork():  # The agent waits for this process, and is left with no child to reap.
        os._exit(0)
    libc.call("prctl", _SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    listener = socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.chdir("/")
    os.umask(0o022)
    Shim(sys.argv[1], listener).serve()


if __name__ == "__main__":
    main()
