"""Seccomp profiles: our default, and those in files, in the form of the runtime specification or of Docker's."""

import ctypes
import os
import re
from collections.abc import Collection
from importlib import resources

from ocistore.errors import FormatError, NotFoundError, UsageError, quoted
from ocistore.spec.confinement import CAPABILITIES, SECCOMP_NAMES
from ocistore.spec.fields import Fields, read_document
from ocistore.spec.platform import Platform
from ocistore.spec.remarks import did_you_mean

Json = dict[str, object]

_ACTIONS = tuple(
    f"SCMP_ACT_{name}"
    for name in ["ALLOW", "ERRNO", "KILL", "KILL_PROCESS", "KILL_THREAD", "LOG", "TRACE", "TRAP", "NOTIFY"]
)
_OPERATORS = tuple(f"SCMP_CMP_{name}" for name in ["EQ", "NE", "LT", "LE", "GE", "GT", "MASKED_EQ"])
_MACHINES = """
    386 amd64 arm arm64 loong64 mips mips64 mips64le mips64n32 mipsel mipsel64 mipsel64n32 mipsle ppc ppc64 ppc64le
    riscv64 s390 s390x x32 x86
""".split()  # noqa: SIM905
_ARCHITECTURES = {"amd64": "X86_64", "386": "X86", "arm64": "AARCH64"}


def load_profile(chosen: str, capabilities: Collection[str]) -> Json | None:
    """The `seccomp` section of config.json, for a name or a path. Any mistake in a file is an error."""
    if chosen == "unconfined":
        return None
    try:
        if chosen == "default":
            data = resources.files(__package__).joinpath("seccomp.jsonc").read_bytes()
        else:
            data = read_document(chosen, "the seccomp profile")
        fields, remarks = Fields.written(data, chosen)
        profile = _profile(fields, capabilities)
    except NotFoundError as error:
        raise UsageError(f"{error}{did_you_mean(os.path.basename(chosen), SECCOMP_NAMES)}") from None
    except FormatError as error:
        raise UsageError(str(error)) from None
    if slips := remarks.texts():
        raise UsageError(f"the seccomp profile has a mistake: {slips[0]}")
    return profile


def _profile(fields: Fields, capabilities: Collection[str]) -> Json:
    fields.require("defaultAction")
    fields.ignore("defaultErrno")  # podman gives the number too.
    architecture = Platform.host().architecture
    own = f"SCMP_ARCH_{_ARCHITECTURES.get(architecture, architecture.upper())}"
    related = {each.text("architecture"): each.texts("subArchitectures") for each in fields.sections("archMap")}
    allows_the_rest = fields.text("defaultAction") in ("SCMP_ACT_ALLOW", "SCMP_ACT_LOG")
    rules = [(_rule(entry, allows_the_rest), _applies(entry, capabilities)) for entry in fields.sections("syscalls")]
    profile = {
        "defaultAction": fields.choice("defaultAction", _ACTIONS),
        "defaultErrnoRet": fields.integer("defaultErrnoRet", 4095),
        "architectures": fields.texts("architectures") or ((own, *related[own]) if own in related else None),
        "flags": fields.texts("flags") or None,
        "listenerPath": fields.text("listenerPath") or None,
        "listenerMetadata": fields.text("listenerMetadata") or None,
        "syscalls": [rule for rule, applies in rules if applies],
    }
    return {key: value for key, value in profile.items() if value is not None}


def _rule(fields: Fields, allows_the_rest: bool) -> Json:
    fields.require("action", key := fields.first("names", "name"))
    fields.ignore("errno")
    names = fields.texts(key) if key == "names" else (fields.text(key),)
    action = fields.choice("action", _ACTIONS)
    for name in names if action != "SCMP_ACT_ALLOW" and allows_the_rest else ():
        # A runtime passes over a name that it does not know, and would allow the call that was meant.
        if "\0" in name or not _is_system_call(name):
            fields.remark("names", f"has {quoted(name)}, which is no system call")
    rule: Json = {"names": names, "action": action, "errnoRet": fields.integer("errnoRet", 4095)}
    rule["args"] = [_argument(each) for each in fields.sections("args")] or None
    return {key: value for key, value in rule.items() if value is not None}


def _is_system_call(name: str) -> bool:
    """By libseccomp, which the runtimes use. Where it is built into them and not installed, any name will do."""
    try:
        return bool(ctypes.CDLL("libseccomp.so.2").seccomp_syscall_resolve_name(name.encode()) != -1)
    except OSError:
        return True


def _argument(fields: Fields) -> Json:
    fields.require("index", "op")
    numbers = {key: fields.integer(key) or 0 for key in ("index", "value", "valueTwo")}
    return {**numbers, "op": fields.choice("op", _OPERATORS)}


def _applies(rule: Fields, capabilities: Collection[str]) -> bool:
    """Docker's form makes a rule depend on the machine, the kernel and the container's capabilities."""

    def facts(condition: Fields) -> list[bool]:
        machines, oldest = condition.texts("arches"), condition.text("minKernel")
        for key, known in (("arches", _MACHINES), ("caps", [f"CAP_{name}" for name in CAPABILITIES])):
            for name in sorted(set(condition.texts(key)).difference(known)):
                condition.remark(key, f"has {quoted(name)}, which is unknown{did_you_mean(name, known)}")
        return [
            *(name in capabilities for name in condition.texts("caps")),
            *([machine in machines] if machines else ()),
            *([_version(os.uname().release) >= _version(oldest)] if oldest else ()),
        ]

    machine = {"386": "x86"}.get(Platform.host().architecture, Platform.host().architecture)
    needed, barring = facts(rule.section("includes")), facts(rule.section("excludes"))
    return all(needed) and not any(barring)


def _version(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"[0-9]{1,9}", text)[:2]]
