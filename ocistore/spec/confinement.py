"""The settings that confine containers. A mistake in them refuses containers, and stops no other command."""

from collections.abc import Callable
from typing import NamedTuple

from ocistore.errors import FormatError, quoted
from ocistore.spec.fields import Fields
from ocistore.spec.remarks import did_you_mean, keys_like

KEYS = "capabilities", "noNewPrivileges", "seccomp"
SECCOMP_NAMES = "unconfined", "default"

# What ordinary images need to start, and nothing that reaches past the container's namespaces.
_USUAL = """
    AUDIT_WRITE CHOWN DAC_OVERRIDE FOWNER FSETID KILL NET_BIND_SERVICE NET_RAW SETFCAP SETGID SETPCAP SETUID SYS_CHROOT
"""
_OTHERS = """
    AUDIT_CONTROL AUDIT_READ BLOCK_SUSPEND BPF CHECKPOINT_RESTORE DAC_READ_SEARCH IPC_LOCK IPC_OWNER LEASE
    LINUX_IMMUTABLE MAC_ADMIN MAC_OVERRIDE MKNOD NET_ADMIN NET_BROADCAST PERFMON SYSLOG SYS_ADMIN SYS_BOOT SYS_MODULE
    SYS_NICE SYS_PACCT SYS_PTRACE SYS_RAWIO SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG WAKE_ALARM
"""
CAPABILITIES = f"{_USUAL} {_OTHERS}".split()


class Confinement(NamedTuple):
    """The most that any container on this node may do."""

    capabilities: tuple[str, ...] = ()
    no_new_privileges: bool = True
    seccomp: str = "default"
    """One of `SECCOMP_NAMES`, or the path of a profile; empty if the settings do not say."""
    mistake: str = ""
    """Why these may not be what was meant."""

    @classmethod
    def read(cls, fields: Fields, path: Callable[[Fields, str], str]) -> "Confinement":
        fields.ignore(" ".join(KEYS))
        try:
            for key in keys_like("seccomp|capabilit|no.?new.?priv", fields.original):
                if key.lower() not in map(str.lower, KEYS):
                    raise fields.error(quoted(key), f"has no effect; only {', '.join(KEYS)} at the top confine")
            seccomp = fields.text("seccomp").strip()
            profile = seccomp if seccomp in ("", *SECCOMP_NAMES) else path(fields, "seccomp")
            return cls(_capabilities(fields), fields.flag("noNewPrivileges"), profile)
        except FormatError as error:
            return cls(mistake=str(error))


def _capabilities(fields: Fields) -> tuple[str, ...]:
    """One that Linux does not have is left out, which only confines more."""
    names = []
    for name in fields.texts("capabilities") if "capabilities" in fields else _USUAL.split():
        if (name := name.upper().removeprefix("CAP_")) in CAPABILITIES:
            names.append(f"CAP_{name}")
        else:
            fields.remark(
                "capabilities", f"has {quoted(name)}, which is no capability{did_you_mean(name, CAPABILITIES)}"
            )
    return tuple(names)
