"""Settings: a flag beats the environment, which beats the file, which has the form of AosCore's SM and CM files."""

import os
from typing import NamedTuple

from ocistore.errors import FormatError, NotFoundError, UsageError
from ocistore.spec.agent import AgentSettings
from ocistore.spec.duration import DAY
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.image_keys import GUARDING_SETTINGS, ImageKeys
from ocistore.spec.link import LinkSettings
from ocistore.spec.node import NodeSettings

DEFAULT_FILE = "/etc/aos/ocistore.json"
_SIGNED = "requireSignedStatus"
_AOSCORE_KEYS = """
    alerts certStorage cloudMessageLog cmReconnectTimeout cmServerUrl componentsDir dnsIp
    dnsPidFile dnsStoragePath downloadDir extractDir fcrypt fileServerUrl hosts iamProtectedServerUrl
    iamPublicServerUrl imageStoreDir journalAlerts launcher layersDir layersPartLimit layerTtl layerTtlDays logging
    migration nodeConfigFile nodeInfoProvider remoteNode runnerFeatures
    serviceHealthCheckTimeout servicesDir servicesPartLimit serviceTtl serviceTtlDays smController
    umController unitStatusSendTimeout
"""
"""What AosCore's own files have at the top, and ocistore has no use for."""


class DownloaderSettings(NamedTuple):
    """How to cope with the network. Times are in seconds."""

    timeout: float
    retries: int
    retry_delay: float
    max_retry_delay: float
    connections: int

    @classmethod
    def read(cls, fields: Fields) -> "DownloaderSettings":
        retries, delay = fields.integer("retries"), fields.duration("retryDelay")
        fields.ignore("downloadDir downloadPartLimit")
        for key in ("timeout", "maxRetryDelay", "maxConcurrentDownloads"):
            if fields.duration(key) == 0:
                fields.remark(key, "has no effect, since it is 0")
        return cls(
            fields.duration("timeout") or 30,
            5 if retries is None else retries,
            0.5 if delay is None else delay,
            fields.duration("maxRetryDelay") or 120,
            fields.integer("maxConcurrentDownloads", 64) or 4,
        )


class Settings(NamedTuple):
    """All settings, with the defaults filled in and every path absolute."""

    root: str
    mount_point: str
    download_path: str
    storage_dir: str
    state_dir: str
    snapshot_dir: str
    podman_root: str
    """Empty for the one in podman's storage.conf."""
    images_part_limit: int
    """In percent of the partition; 0 for no limit."""
    item_ttl: float
    gc_period: float
    verify_period: float
    verify_on_prepare: bool
    keep_layer_blobs: bool
    compression: str
    """Of new packs: `lz4` or `zstd`; or `none`, for plain objects."""
    unit_config_file: str
    node: NodeSettings
    downloader: DownloaderSettings
    ca_file: str
    key_file: str
    cert_file: str
    system_id: str
    """The unit's id; empty for the name in its certificate."""
    require_signed_status: bool
    image_keys: ImageKeys
    agent: AgentSettings
    link: LinkSettings
    warnings: tuple[str, ...] = ()
    """About what has no effect in the file."""


def load_settings(root: str | None = None, config: str | None = None) -> Settings:
    config = config or os.environ.get("OCISTORE_CONFIG") or (DEFAULT_FILE if os.path.exists(DEFAULT_FILE) else None)
    try:
        fields, remarks = Fields.written(read_document(config, "the settings") if config else b"{}", config or "")
        settings = _File(fields, config or "").settings(root or os.environ.get("OCISTORE_ROOT"))
    except (FormatError, NotFoundError) as error:
        raise UsageError(str(error)) from None
    fields.ignore(_AOSCORE_KEYS)
    mistake = settings.node.confinement.mistake
    warnings = *remarks.texts(), *([f"{mistake}; no container will start"] if mistake else ())
    for remark in remarks.found():  # A slip must not leave the unit open.
        if remark.meant == _SIGNED:
            settings = settings._replace(require_signed_status=True)
        elif remark.meant in GUARDING_SETTINGS and not isinstance(fields.raw(remark.path), int | float):
            settings = settings._replace(image_keys=settings.image_keys._replace(mistake=remarks.text(remark)))
    return settings._replace(warnings=warnings, node=settings.node.with_confinement_mistakes(remarks))


def scratch_settings(directory: str) -> Settings:
    """For a temporary store in a directory. The machine's own settings have no say in it."""
    return _File(Fields({"runtimeDir": "run"}, ""), f"{directory}/settings").settings(f"{directory}/store")


class _File:
    """The settings file, as it was written."""

    def __init__(self, fields: Fields, path: str) -> None:
        self._top, self._image_manager = fields, fields.section("imageManager")
        self._directory = os.path.dirname(os.path.abspath(path))

    def settings(self, root: str | None) -> Settings:
        working_dir = self._path("workingDir")
        image_path, install_path = self._path("imagePath"), self._path("installPath")
        if image_path and install_path not in ("", image_path):
            self._having("installPath").remark("installPath", "has no effect, since imagePath is given")
        own_root = image_path or install_path or (working_dir and f"{working_dir}/images")
        root = os.path.abspath(root or own_root or _default_root())
        home = working_dir or root
        ttl = self._having("updateItemTtl").duration("updateItemTtl")
        link = LinkSettings.read(self._top, self._path, root)
        directories = {
            "images": root,
            "downloads": self._path("downloadPath") or f"{home}/download",
            "storages": self._path("storageDir") or f"{home}/storages",
            "states": self._path("stateDir") or f"{home}/states",
            "services": root,
            "layers": root,
            "workdirs": home,  # AosCore's names for its partitions.
        }
        return Settings(
            root=root,
            mount_point=self._path("mountPath") or _default_mount_point(),
            download_path=directories["downloads"],
            storage_dir=directories["storages"],
            state_dir=directories["states"],
            snapshot_dir=self._path("snapshotDir") or f"{home}/snapshots",
            podman_root=self._path("podmanRoot"),
            images_part_limit=self._having("imagesPartLimit").integer("imagesPartLimit", 100) or 0,
            item_ttl=30 * DAY if ttl is None else ttl,
            gc_period=self._period("removeOutdatedPeriod") or DAY,
            verify_period=self._period("verifyPeriod") or 30 * DAY,
            verify_on_prepare=self._having("verifyOnPrepare").flag("verifyOnPrepare"),
            keep_layer_blobs=self._having("keepLayerBlobs").flag("keepLayerBlobs"),
            compression=self._having("compression").choice("compression", ("lz4", "zstd", "none")),
            unit_config_file=self._path("unitConfigFile") or f"{home}/aos_unit.cfg",
            node=NodeSettings.read(self._top, self._path_in, directories),
            downloader=DownloaderSettings.read(self._top.section("downloader")),
            ca_file=self._path("caCert") or link.ca,
            key_file=self._path("unitKey") or link.offline[1],
            cert_file=self._path("unitCert") or ("" if self._path("unitKey") else link.offline[0]),
            system_id=link.system_id,
            require_signed_status=self._requires_signed_status(link.is_enrolled),
            image_keys=ImageKeys(
                self._paths("verifyKeys"), self._path("signaturePolicy"), self._paths("decryptionKeys")
            ),
            agent=AgentSettings.read(self._top, self._path_in, home),
            link=link,
        )

    def _having(self, key: str) -> Fields:
        """AosCore has some keys at the top and some under `imageManager`. We take any key in either place."""
        if key not in self._image_manager:
            return self._top
        if key in self._top:
            self._top.remark(key, "has no effect, since imageManager has it too")
        return self._image_manager

    def _requires_signed_status(self, default: bool) -> bool:
        if isinstance(stated := self._top.raw(_SIGNED), bool | None):
            return default if stated is None else stated
        self._top.remark(_SIGNED, "counts as true, since it is neither true nor false")
        return True

    def _period(self, key: str) -> float | None:
        period = self._having(key).duration(key)
        if period == 0:
            raise self._having(key).error(key, "must be longer than zero")
        return period

    def _path(self, key: str) -> str:
        return self._path_in(self._having(key), key)

    def _paths(self, key: str) -> tuple[str, ...]:
        """A list, or one alone."""
        fields = self._having(key)
        texts = [fields.text(key)] if isinstance(fields.raw(key), str) else fields.texts(key)
        if not all(map(str.strip, texts)):
            raise fields.error(key, "has an empty path")
        return tuple(self._absolute(fields, key, text.strip()) for text in texts)

    def _path_in(self, fields: Fields, key: str) -> str:
        return self._absolute(fields, key, fields.text(key).strip())

    def _absolute(self, fields: Fields, key: str, path: str) -> str:
        """A relative path starts at the file's own directory, since a daemon's working directory means nothing."""
        if not path.isprintable():
            raise fields.error(key, "is not a path")
        return path and os.path.normpath(os.path.join(self._directory, os.fsdecode(path.encode())))


def _default_root() -> str:
    if os.geteuid() == 0:
        return "/var/aos/store"
    return os.path.join(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "ocistore")


def _default_mount_point() -> str:
    if os.geteuid() == 0:
        return "/var/aos/images"
    return os.path.join(os.environ.get("XDG_RUNTIME_DIR") or os.path.expanduser("~/.cache"), "ocistore")
