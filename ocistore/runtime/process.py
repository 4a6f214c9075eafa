"""A container's first process: what the image config says of it, and what the user's flags change."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from ocistore.runtime.accounts import Accounts, User
from ocistore.runtime.instance import Instance
from ocistore.runtime.launch import Launch, absolute
from ocistore.spec.oci import ImageConfig

_ENVIRONMENT = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "TERM=xterm"


class Process(NamedTuple):
    """What a container runs, as whom, and where."""

    arguments: tuple[str, ...]
    env: tuple[str, ...]
    working_dir: str
    user: User
    hostname: str

    @classmethod
    def of(cls, instance: Instance, accounts: Accounts, launch: Launch, granted_env: Sequence[str]) -> "Process":
        config = instance.config
        user = accounts.user(launch.user or config.user)
        working_dir = absolute(launch.workdir or config.working_dir)
        usual_name = os.uname().nodename if launch.network == "host" else instance.instance_id[:8]
        hostname = launch.hostname or instance.item_config.hostname or usual_name
        identity = (
            f"AOS_ITEM_ID={instance.item.name.name}",
            f"AOS_SUBJECT_ID={instance.subject}",
            f"AOS_INSTANCE_INDEX={instance.index}",
            f"AOS_INSTANCE_ID={instance.instance_id}",
        )
        lines = (*_ENVIRONMENT, *identity, *config.env, *granted_env, *launch.env)
        env = {line.partition("=")[0]: line for line in lines if line.find("=") > 0}
        env.setdefault("HOSTNAME", f"HOSTNAME={hostname}")  # The runtime adds HOME, from /etc/passwd.
        return cls(_arguments(config, launch), tuple(env.values()), working_dir, user, hostname)

    def variable(self, name: str) -> str:
        return next((line.partition("=")[2] for line in self.env if line.startswith(f"{name}=")), "")


def _arguments(config: ImageConfig, launch: Launch) -> tuple[str, ...]:
    """A command replaces the entrypoint, unless it starts with a dash or the user says otherwise."""
    if launch.entrypoint is not None:
        return *launch.entrypoint, *launch.command
    entrypoint = () if config.entrypoint == ("",) else config.entrypoint  # That is how an image clears its base's.
    if not launch.command:
        return *entrypoint, *config.cmd
    is_for_entrypoint = launch.keep_entrypoint or launch.command[0].startswith("-")
    return (*entrypoint, *launch.command) if is_for_entrypoint else launch.command
