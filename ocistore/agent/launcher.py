"""Starting and stopping one instance's container. Either may be cut off, and each first clears what was left."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from ocistore.agent import shim, shim_link
from ocistore.agent.containers import Container
from ocistore.agent.files import InstanceFiles
from ocistore.agent.logs import read_log
from ocistore.agent.placement import Assignment
from ocistore.agent.program_error import ProgramError
from ocistore.errors import NotFoundError, OcistoreError, quoted
from ocistore.linux.processes import Process, uptime
from ocistore.network.cni import what_is_missing
from ocistore.network.roster import load_roster
from ocistore.node.runtimes import command_of
from ocistore.runtime.bundle import Prepared, prepare
from ocistore.runtime.container import obstacle_to, signal_number
from ocistore.runtime.kernel_engine import has_data_only_layers
from ocistore.runtime.launch import Launch
from ocistore.runtime.volumes import DESTINATIONS, has_volume
from ocistore.store.erofs import erofs_image
from ocistore.store.health.verify import require_intact
from ocistore.store.records import Item
from ocistore.store.store import Store
from ocistore.teardown import bundle
from ocistore.teardown.container import delete_container
from ocistore.teardown.layout import SCRATCH

_PATIENCE = 30


def start(store: Store, assignment: Assignment) -> Container:
    """Start an instance, in place of any container that it has. That one runs for as long as it can."""
    files, item = InstanceFiles(store, assignment.id), store.catalog.by_name(assignment.item)
    if item is None:
        raise NotFoundError(f"{assignment.item} is not installed")
    launch = Launch(
        subject=assignment.subject,
        instance=assignment.number,
        network="none" if what_is_missing(store.settings.node.network) else "bridge",
        seccomp=store.settings.node.confinement.seccomp or "default",
        codename=assignment.codename,
        supervised=True,
        env=assignment.env,
    )
    with store.using(item):
        if (old := Container.load(files)) and old.process.is_running():
            _make_ready(store, item)
        stop(store, files)
        if assignment.config.quotas.state and not has_volume(
            store, "state", item.name.name, launch.subject, launch.instance
        ):
            Path(files.new_state).touch()
        try:
            prepared = prepare(store, item, files.bundle, launch.checked(), to_run=True)
            if obstacle := obstacle_to(item, prepared):
                raise ProgramError(obstacle.message, obstacle.code)
            return _run(store, files, assignment, prepared)
        except BaseException:
            stop(store, files)
            raise


def stop(store: Store, files: InstanceFiles) -> None:
    """Ask the container to end, kill it after `stopTimeout`, and release its bundle. Its report and its log stay."""
    if container := Container.load(files):
        if not container.process.is_deaf_to(container.stop_signal):
            container.process.signal(container.stop_signal, store.settings.agent.stop_timeout)
        container.process.signal(signal.SIGKILL, _PATIENCE)
    with bundle.bundle_lock(store, files.bundle):
        if bundle.is_bundle(store, files.bundle):
            delete_container(store, files.bundle, files.container_id, is_whole=container is not None)
            bundle.take_down(store, files.bundle, is_ours=True)
    for path in (files.container, *(f"{files.directory}/{name}" for name in (shim.OUTPUT, shim.PID, shim.EXIT))):
        with suppress(FileNotFoundError):
            os.unlink(path)


def remove(store: Store, files: InstanceFiles) -> None:
    """Stop an instance that is no longer desired, and forget it. Its storage and state stay."""
    stop(store, files)
    with suppress(FileNotFoundError):
        os.rmdir(files.bundle)  # It must be empty: nothing is deleted through a mount.
    shutil.rmtree(files.directory, ignore_errors=True)


def _make_ready(store: Store, item: Item) -> None:
    """Do the slow part of `prepare` while the old container still serves."""
    require_intact(store, item, hashing=False)
    with suppress(OcistoreError):  # `prepare` says what is wrong, or takes the other engine.
        stack = item.record.image.stack
        erofs_image(store, item.id, stack, store.content.tree(stack), os.devnull, masking=not has_data_only_layers())


def _take_given_state(store: Store, files: InstanceFiles, prepared: Prepared) -> str:
    """Returns the path of the instance's state, if it has one."""
    if not any(volume.kind == "state" for volume in prepared.volumes):
        return ""
    path = next(each.source for each in prepared.mounts if each.destination == DESTINATIONS["state"])
    if os.path.exists(files.given_state):
        try:
            with open(path, "wb") as file:  # In place, since its volume has no room for two.
                file.write(Path(files.given_state).read_bytes())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            store.progress.note(f"the state that the cloud has sent cannot be written: {error.strerror}")
        else:  # Until then the next start tries again, and the cloud is not sent what is half written.
            os.unlink(files.given_state)
    return path


def _run(store: Store, files: InstanceFiles, assignment: Assignment, prepared: Prepared) -> Container:
    """The container is created first, so that the shim is its parent before it can end."""
    assert prepared.runtime is not None
    runtime, pid_file, began = command_of(prepared.runtime), f"{files.directory}/{shim.PID}", time.time()
    state_file = _take_given_state(store, files, prepared)
    os.mkfifo(pipe := f"{files.directory}/{shim.OUTPUT}")
    os.chmod(pipe, 0o666)  # Any user in the container may open /dev/stdout.
    command = *runtime, "create", "--bundle", files.bundle, "--pid-file", pid_file, files.container_id
    if status := shim_link.create(store, files, command):
        said = [line.text for line in read_log(files.log, tail=1) if line.time >= began - 0.001]
        raise OcistoreError(f"the runtime failed: {quoted(said[0], 500) if said else f'exit status {status}'}")
    with open(pid_file) as file:
        process = Process.of(int(file.read()))
    result = subprocess.run([*runtime, "start", files.container_id], capture_output=True, check=False)
    if result.returncode:
        raise OcistoreError(f"the runtime failed: {quoted(result.stderr.strip(), 500)}")
    scratch = f"{files.bundle}/{SCRATCH}"
    member = next((each for each in load_roster(store).members if each.directory == scratch), None)
    container = Container(
        assignment.content,
        assignment.item.version,
        process,
        uptime(),
        runtime,
        signal_number(prepared.config.stop_signal),
        prepared.config.health_check,
        *((member.peer.address, member.interface) if member else ("", "")),
        state_file=state_file,
    )
    container.save(files)
    return container
