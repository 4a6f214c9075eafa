"""Tuning the C library's allocator for a process that streams."""

from contextlib import suppress

from ocistore.linux import libc

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_freed_buffers() -> None:
    """glibc gives each freed chunk back to the kernel, and then takes a page fault for every 4 KiB of the next."""
    with suppress(AttributeError):  # Not every C library has it.
        libc.call("mallopt", _MMAP_THRESHOLD, 4 << 20)
        libc.call("mallopt", _TRIM_THRESHOLD, 8 << 20)
