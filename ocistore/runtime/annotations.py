"""The annotations of config.json: the image specification's, the image's labels, and ours."""

import json
from collections.abc import Mapping

from ocistore.spec.item_config import ItemConfig, Quotas
from ocistore.spec.oci import ImageConfig

_OURS = "io.ocistore."
# Runtimes act on these, on the host. A label could have systemd run a command, or lift a limit.
_STEERING = (
    *(_OURS, "org.systemd.", "run.oci.", "org.criu.", "module.wasm.", "io.kubernetes.cri", "io.katacontainers."),
    *("io.podman.", "io.containers.", "dev.gvisor.", "cdi.k8s.io"),
)


def image_annotations(config: ImageConfig) -> dict[str, str]:
    """By the conversion rules, under which a label beats a field."""
    fields = {**config.about, "stopSignal": config.stop_signal, "exposedPorts": ",".join(config.exposed_ports)}
    labels = {key: value for key, value in config.labels.items() if key and not is_steering(key)}
    return {f"org.opencontainers.image.{key}": value for key, value in fields.items() if value} | labels


def is_steering(label: str) -> bool:
    return label.startswith(_STEERING) or label == "bundle"


def our_annotations(values: Mapping[str, object]) -> dict[str, str]:
    return {
        _OURS + key: value if isinstance(value, str) else json.dumps(value)
        for key, value in values.items()
        if value not in (None, (), {})
    }


def left_to_others(item: ItemConfig, quotas: Quotas) -> dict[str, object]:
    """What only a network manager or a supervisor can enforce."""
    return {
        "uploadSpeed": quotas.upload_speed,
        "downloadSpeed": quotas.download_speed,
        "uploadLimit": quotas.upload,
        "downloadLimit": quotas.download,
        "allowedConnections": item.allowed_connections,
        "permissions": item.permissions,
        "startInterval": item.run_parameters.start_interval,
        "startBurst": item.run_parameters.start_burst,
        "restartInterval": item.run_parameters.restart_interval,
        "offlineTTL": item.offline_ttl,
    }
