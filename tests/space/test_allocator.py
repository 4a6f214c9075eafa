import os
import sys
from types import SimpleNamespace

import pytest

from ocistore import NoSpaceError, StateError, UsageError
from ocistore.space.allocator import Space
from ocistore.space.partition import Amount
from tests.kit.commands import Process, next_line
from tests.kit.disks import fill, free_bytes

pytestmark = pytest.mark.privileged("mkfs.ext4")

K = 1024


@pytest.fixture
def partition(disk):
    point = disk(8)
    fill(point, leave=1024 * K)
    assert free_bytes(point) == 1024 * K
    return point


def test_allocators_on_one_partition_share_one_view(partition, tmp_path):
    space = Space(tmp_path)
    one, two, three = (space.add(name, f"{partition}/{name}") for name in "abc")
    a, b = one.reserve(Amount(256 * K)), two.reserve(Amount(512 * K))
    with pytest.raises(NoSpaceError, match="524,288 bytes needed, 262,144 free, 0 evictable"):
        three.reserve(Amount(512 * K))
    b.release()
    with three.reserve(Amount(768 * K)):  # An exact fit.
        assert one.headroom().bytes == 0
    (partition / "written").write_bytes(bytes(256 * K))
    a.release()
    assert one.headroom().bytes == 768 * K
    with pytest.raises(StateError):
        a.release()


def test_a_resize_that_fails_changes_nothing_and_one_that_can_evicts(partition, tmp_path):
    (partition / "outdated").write_bytes(bytes(256 * K))
    allocator = Space(tmp_path).add("a", str(partition))
    with allocator.reserve(Amount(668 * K)) as reservation:
        with pytest.raises(NoSpaceError):
            reservation.resize(Amount(868 * K))
        assert allocator.headroom().bytes == 100 * K
        evictor = SimpleNamespace(gains=lambda: [Amount(256 * K)], evict=lambda _: (partition / "outdated").unlink())
        reservation.resize(Amount(868 * K), evictor)
        assert allocator.headroom().bytes == 156 * K
        reservation.resize(Amount(128 * K))
        assert allocator.headroom().bytes == 896 * K


def test_each_allocator_has_its_own_percentage_and_they_add_up_to_100_at_most(disk, tmp_path):
    point, space = str(disk(8)), Space(tmp_path)
    total = os.statvfs(point).f_blocks * 4096
    space.add("a", point, 30)
    limited = space.add("b", point, 20, usage=lambda: 100 * K)
    with limited.reserve(Amount(200 * K)) as reservation:
        reservation.spend(Amount(50 * K))
        assert limited.headroom().bytes == total // 5 - 300 * K
        with pytest.raises(NoSpaceError, match="within its limit of 20%"):
            limited.reserve(Amount(total // 5))
    with pytest.raises(UsageError, match="more than 100%"):
        space.add("c", point, 51)
    space.add("c", point, 50)


def test_a_fifth_partition_is_refused(disk, tmp_path):
    space, points = Space(tmp_path), [str(disk(2)) for _ in range(5)]
    for number, point in enumerate([*points[:4], points[0]]):
        space.add(str(number), point)
    with pytest.raises(UsageError, match="fifth partition"):
        space.add("fifth", points[4])


def test_processes_never_promise_the_same_bytes_and_a_dead_ones_promise_lapses(partition, tmp_path, cleanup):
    script = """if True:
        import sys
        from ocistore import NoSpaceError
        from ocistore.space.allocator import Amount, Space
        try:
            print(bool(Space(sys.argv[1]).add("a", sys.argv[2]).reserve(Amount(300 * 1024))), flush=True)
        except NoSpaceError:
            print(False, flush=True)
        sys.stdin.read()
    """
    command = [sys.executable, "-c", script, tmp_path, partition]
    rivals = [cleanup.enter_context(Process(command, stdin=-1, stdout=-1)) for _ in range(6)]
    assert sorted(next_line(rival.stdout).strip() for rival in rivals) == [b"False"] * 3 + [b"True"] * 3
    for rival in rivals:
        rival.kill()
        rival.wait()
    assert Space(tmp_path).add("a", str(partition)).headroom().bytes == 1024 * K
