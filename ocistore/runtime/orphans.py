"""The files of a volume that have lost their names, which e2fsck leaves where no container can see them."""

import os
import tempfile
from contextlib import suppress

from ocistore.linux.files import entries_of, opened


def adopt_orphans(root: str, only_file: str | None) -> str | None:
    """Move them into `data`, in the volume that is mounted at `root`. Returns the name of their directory there.

    Those whose place can be told get it back. `only_file` is the name of the one file that `data` has, if it is such.
    """
    data, ballast = f"{root}/data", f"{root}/ballast"
    orphans = list(entries_of(f"{root}/lost+found"))
    if not os.path.lexists(ballast):
        _restore([each for each in orphans if _is_ballast(each)], ballast, orphans)
    if not os.path.lexists(data):
        _restore([each for each in orphans if each.is_dir(follow_symlinks=False) and os.listdir(each)], data, orphans)
    os.makedirs(data, 0o755, exist_ok=True)
    if only_file and not os.path.lexists(f"{data}/{only_file}"):
        _restore([each for each in orphans if each.is_file(follow_symlinks=False)], f"{data}/{only_file}", orphans)
    for each in orphans.copy():
        with suppress(OSError):
            os.rmdir(each)  # The old `lost+found` is among them, if the root was lost.
            orphans.remove(each)
    if not orphans or only_file:
        return None
    with suppress(OSError):  # In a full volume they wait for a later start.
        shelter, owner = tempfile.mkdtemp(prefix="lost+found.", dir=data), os.stat(data)  # A new name is no symlink.
        os.chown(shelter, owner.st_uid, owner.st_gid)
        for each in orphans:
            os.rename(each, f"{shelter}/{each.name}")
        return os.path.basename(shelter)
    return None


def _restore(candidates: list[os.DirEntry[str]], path: str, orphans: list[os.DirEntry[str]]) -> None:
    if len(candidates) == 1:
        os.rename(candidates[0], path)
        orphans.remove(candidates[0])


def _is_ballast(entry: os.DirEntry[str]) -> bool:
    """Its blocks have never been written."""
    if not entry.is_file(follow_symlinks=False):
        return False
    with opened(entry.path) as fd, suppress(OSError):
        os.lseek(fd, 0, os.SEEK_DATA)
        return False
    return True
