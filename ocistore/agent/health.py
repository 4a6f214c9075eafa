"""Watching a running container: for its end, and by its image's `Healthcheck`."""

import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress

import trio

from ocistore.agent.containers import Container
from ocistore.agent.files import InstanceFiles
from ocistore.agent.shim_link import exit_code
from ocistore.errors import quoted
from ocistore.linux.processes import Process, uptime
from ocistore.spec.health_check import HealthCheck

_FIRST_CHECKS = 1.0
"""How often it is checked until it first passes, so that a long interval does not hold an update up."""
_OUTPUT = 300


async def wait_for_exit(files: InstanceFiles, container: Container) -> int | None:
    """Returns the exit code, if that is known."""
    with container.process.handle() as handle:
        if handle is not None:
            await trio.lowlevel.wait_readable(handle)
    with trio.move_on_after(1):
        while exit_code(files, container.process.pid) is None:
            await trio.sleep(0.005)
    return exit_code(files, container.process.pid)


async def follow_health(
    files: InstanceFiles, container: Container, healthy_after: float, tell: Callable[[], None]
) -> str:
    """Call `tell` when the container is found healthy. Returns only once it is unhealthy, with the reason."""
    due, check = container.started + healthy_after, container.health_check
    if check is None:
        await trio.sleep(max(0, due - uptime()))
        tell()
        await trio.sleep_forever()
    assert check is not None
    # After a restart of the agent, the time before it counts as no failure.
    counts_from, has_passed, failures = max(container.started + check.start_period, uptime()), False, 0.0
    while True:
        problem, now = await _probe(files, container, check), uptime()
        if not problem:
            has_passed, failures = True, 0
        else:
            failures = failures + 1 if has_passed else (now - counts_from) / check.interval
        if failures >= check.retries:
            return f"its health check fails: {problem}"
        if not problem and now >= due:
            tell()
        sooner = _FIRST_CHECKS if not has_passed else due - now if now < due else check.interval
        await trio.sleep(min(check.interval, sooner))


async def _probe(files: InstanceFiles, container: Container, check: HealthCheck) -> str:
    """Run the check once. Returns what is wrong, if anything is."""
    pid_file, said = f"{files.directory}/check", b""
    command = *container.runtime, "exec", "--pid-file", pid_file, files.container_id, *check.command
    process = await trio.lowlevel.open_process(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True
    )
    assert process.stdout is not None
    try:
        with trio.move_on_after(check.timeout):
            async for chunk in process.stdout:
                said = (said + chunk)[-_OUTPUT:]
            status = await process.wait()
            return (
                f"exit code {status}" + (f", {quoted(said.strip(), _OUTPUT)}" if said.strip() else "") if status else ""
            )
        return f"no answer within {check.timeout:g} s"
    finally:
        with trio.CancelScope(shield=True):
            await _end(process, pid_file, container)


async def _end(runtime: trio.Process, pid_file: str, container: Container) -> None:
    """Killing the runtime alone would leave the check running in the container."""
    if runtime.poll() is None:
        with suppress(OSError, ValueError), open(pid_file) as file:
            if (check := Process.of(int(file.read()))).shares_pids_with(container.process):
                check.signal(signal.SIGKILL)
        with trio.move_on_after(1):
            await runtime.wait()
        runtime.kill()
    assert runtime.stdout is not None
    await runtime.stdout.aclose()
    await runtime.wait()
