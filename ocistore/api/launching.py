"""The arguments of `run` and `prepare`, as a `Launch`."""

import os
from collections.abc import Mapping, Sequence

from ocistore.progress import Progress
from ocistore.runtime.launch import Launch, parse_entrypoint, parse_env, parse_volume, read_env_file
from ocistore.spec.confinement import SECCOMP_NAMES
from ocistore.spec.network import PublishedPort


def launch_of(
    plain: Launch,
    progress: Progress,
    env: Mapping[str, str] | Sequence[str],
    env_files: Sequence[str],
    volumes: Sequence[str],
    ports: Sequence[str],
    entrypoint: str | Sequence[str] | None,
) -> Launch:
    """`plain` has the arguments that need no parsing."""
    variables: list[str] = []
    for found, warnings in map(read_env_file, env_files):
        variables += found
        for warning in warnings:
            progress.note(warning)
    given = map("=".join, env.items()) if isinstance(env, Mapping) else [env] if isinstance(env, str) else env
    words = parse_entrypoint(entrypoint) if isinstance(entrypoint, str) else entrypoint
    return plain._replace(
        env=(*variables, *parse_env(given)),
        mounts=tuple(map(parse_volume, volumes)),
        ports=tuple(map(PublishedPort.parse, ports)),
        entrypoint=None if words is None else tuple(words),
        seccomp=plain.seccomp and (plain.seccomp if plain.seccomp in SECCOMP_NAMES else os.path.abspath(plain.seccomp)),
    ).checked()
