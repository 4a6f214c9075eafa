"""Alert rules, as the item config and the unit configuration state them."""

from typing import NamedTuple

from ocistore.spec.fields import Fields


class AlertRule(NamedTuple):
    min_timeout: float
    min_threshold: float
    max_threshold: float

    @classmethod
    def read(cls, fields: Fields) -> "AlertRule":
        return cls(
            fields.duration("minTimeout") or 0, fields.number("minThreshold") or 0, fields.number("maxThreshold") or 0
        )


class AlertRules(NamedTuple):
    ram: AlertRule | None = None
    cpu: AlertRule | None = None
    download: AlertRule | None = None
    upload: AlertRule | None = None
    partitions: tuple[tuple[str, AlertRule], ...] = ()

    @classmethod
    def read(cls, fields: Fields) -> "AlertRules":
        def rule(*spellings: str) -> AlertRule | None:
            key = fields.first(*spellings)
            return AlertRule.read(fields.section(key)) if key in fields else None

        partitions = fields.sections(fields.first("partitions", "usedDisks"))
        return cls(
            rule("ram"),
            rule("cpu"),
            rule("download", "inTraffic"),
            rule("upload", "outTraffic"),
            tuple((entry.text("name"), AlertRule.read(entry)) for entry in partitions),
        )
