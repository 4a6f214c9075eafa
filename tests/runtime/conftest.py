import itertools
import json
from contextlib import suppress

import pytest

import ocistore
from tests.kit.images import busybox_layer


@pytest.fixture(autouse=True)
def _own_runtime_directory(cli, tmp_path):
    cli.configure(runtimeDir=str(tmp_path / "run"))


@pytest.fixture
def service(store, image):
    """Installs busybox as `app:VERSION`."""

    def install(*layers, version="1", config=None, **item_config):
        source = image(busybox_layer(), *layers, config={"config": config or {}}, item_config=item_config)
        return str(store.import_image(source, f"app:{version}"))

    return install


@pytest.fixture
def prepare(cli, store, tmp_path, cleanup):
    """Returns the bundle's directory and its config.json."""
    numbers = itertools.count()

    def release(directory):
        with suppress(ocistore.NotFoundError):
            store.release(directory)

    def make(item, *arguments, name=None):
        directory = tmp_path / (name or f"bundle{next(numbers)}")
        cleanup.callback(release, directory)
        cli("prepare", item, directory, *arguments)
        return directory, json.loads((directory / "config.json").read_text())

    return make


@pytest.fixture
def shell(cli):
    return lambda script, *flags, item="app": cli("run", item, *flags, "--", "sh", "-c", script)
