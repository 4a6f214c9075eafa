"""The daemon's watch over the partitions that the unit configuration has alert rules for."""

import logging
import os
import time

from ocistore.spec.alerts import Alert
from ocistore.store.store import Store

log = logging.getLogger("ocistore")


class Alerts:
    """The state of each partition's alert, which other processes can read from the daemon's flags."""

    def __init__(self, store: Store) -> None:
        self._store, self._flags = store, store.leases()
        self._alerts: dict[str, Alert] = {}

    def look(self) -> None:
        if not self._alerts and not os.path.exists(self._store.settings.unit_config_file):
            return
        from ocistore.node.partition_alerts import WATCHING, watches

        earlier, self._alerts = self._alerts, {}
        for watch in watches(self._store):
            is_new = watch.flag not in earlier
            alert = self._alerts[watch.flag] = earlier.get(watch.flag) or Alert(watch.rule)
            alert.rule = watch.rule
            if watch.usage is None:
                if is_new:
                    log.warning("an alert rule names the partition %s, which the settings do not", watch.name)
            elif alert.observe(watch.usage, time.monotonic()):
                level, event = (logging.WARNING, "raised") if alert.raised else (logging.INFO, "fell")
                log.log(level, "alert %s: the partition %s is %.0f%% full", event, watch.name, 100 * watch.usage)
        for flag in earlier | self._alerts:
            self._flags.set_flag(flag, flag in self._alerts and self._alerts[flag].raised)
        self._flags.set_flag(WATCHING, True)
