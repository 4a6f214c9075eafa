"""Platforms: any common spelling comes in, and OCI's own goes out."""

import os
import re
from collections.abc import Collection, Iterable
from functools import cache
from typing import NamedTuple, Protocol, TypeVar

from ocistore.errors import FormatError, UsageError, quoted

_ALIASES = {
    "x86_64": ("amd64", ""),
    "x86-64": ("amd64", ""),
    "x86": ("386", ""),
    "i386": ("386", ""),
    "i686": ("386", ""),
    "aarch64": ("arm64", ""),
    "armhf": ("arm", "v7"),
    "armel": ("arm", "v6"),
    "armv5tel": ("arm", "v5"),
    "armv5tejl": ("arm", "v5"),
    "armv6l": ("arm", "v6"),
    "armv7l": ("arm", "v7"),
    "armv8l": ("arm", "v8"),
    "ppc64el": ("ppc64le", ""),
}
# What an absent variant means.
_BASELINES = {"amd64": "v1", "arm64": "v8", "arm": "v7"}
# The flags in /proc/cpuinfo that each level of the x86-64 psABI adds.
_AMD64_LEVELS = {
    "v2": "cx16 lahf_lm popcnt pni sse4_1 sse4_2 ssse3",
    "v3": "avx avx2 bmi1 bmi2 f16c fma abm movbe xsave",
    "v4": "avx512f avx512bw avx512cd avx512dq avx512vl",
}


class ForPlatform(Protocol):
    """Anything that is made for one platform, or for any."""

    @property
    def platform(self) -> "Platform | None": ...


T = TypeVar("T", bound=ForPlatform)


class Platform(NamedTuple):
    """The system and the processor that an image is made for, or that a machine has."""

    os: str
    architecture: str
    variant: str = ""

    @classmethod
    def of(cls, system: str, architecture: str, variant: str = "") -> "Platform":
        system, architecture, variant = system.lower() or "linux", architecture.lower(), variant.lower()
        architecture, implied = _ALIASES.get(architecture, (architecture, ""))
        variant = f"v{variant}" if variant[:1].isdigit() else variant or implied
        for part in (system, architecture, variant):
            if not re.fullmatch(r"[a-z0-9_.+-]{0,64}", part):
                raise FormatError(f"{quoted(part)} cannot be part of a platform's name")
        return cls(system, architecture, variant)

    @classmethod
    def parse(cls, text: str) -> "Platform":
        """From `OS/ARCH[/VARIANT]`, or a bare architecture."""
        parts = text.split("/")
        if len(parts) > 3 or not all(parts):
            raise UsageError(f"{quoted(text)} is not a platform: write it as linux/arm64 or linux/arm/v7")
        return cls.of("linux", text) if len(parts) == 1 else cls.of(*parts)

    @classmethod
    @cache
    def host(cls) -> "Platform":
        platform = cls.of("linux", os.uname().machine)
        return platform._replace(variant=_amd64_level()) if platform.architecture == "amd64" else platform

    def __str__(self) -> str:
        return "/".join(filter(None, self))

    def fit(self, image: "Platform | None") -> tuple[int, ...] | None:
        """How well an image suits this machine, higher being better; None if it does not run here.

        An image that names no platform, as firmware may, suits any machine, but less than one made for it.
        """
        if image is None:
            return ()
        if (image.os, image.architecture) != (self.os, self.architecture):
            return None
        # AosCore's images carry amd64 variants, such as "6", that are no psABI level and so rule out no CPU.
        if image.architecture == "amd64" and image.variant not in _AMD64_LEVELS:
            return (1,)
        level = image._level()
        return level if level <= self._level() or not (self.variant or self.architecture in _BASELINES) else None

    def ranked(self, images: Iterable[T]) -> list[T]:
        """Those of the images that run here, the best fit first. Equal ones keep their order."""
        fits = [(fit, image) for image in images if (fit := self.fit(image.platform)) is not None]
        return [image for _, image in sorted(fits, key=lambda pair: pair[0], reverse=True)]

    def to_json(self) -> dict[str, str]:
        """As in a descriptor or an image config."""
        return {"os": self.os, "architecture": self.architecture} | ({"variant": self.variant} if self.variant else {})

    def _level(self) -> tuple[int, ...]:
        variant = self.variant or _BASELINES.get(self.architecture, "")
        return tuple(int(number) for number in re.findall(r"\d+", variant.removesuffix(".0"))) or (0,)


def host_first(images: Collection[T]) -> list[T]:
    """The images, with those that run on this machine in front, the best fit first."""
    host = Platform.host()
    return [*host.ranked(images), *(image for image in images if host.fit(image.platform) is None)]


def _amd64_level() -> str:
    try:
        with open("/proc/cpuinfo") as cpuinfo:
            flags = next((set(line.split()) for line in cpuinfo if line.startswith("flags")), set())
    except OSError:
        return ""
    reached = ""
    for level, needs in _AMD64_LEVELS.items():
        if not flags.issuperset(needs.split()):
            break
        reached = level
    return reached
