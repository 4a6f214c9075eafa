"""The first release's own tests of the command line and the API, on today's code."""

import os
import re
import subprocess
import sys

from benchmarks.measure import scratch, target
from tests.kit.releases import TOP, check_out

TESTS = "cli", "delta", "mount", "release", "runtime", "transfer", "unit", "store/test_store.py", "store/test_space.py"
TESTS += ("store/test_unit_config.py",)

# Two modules that are no part of the promise have moved. And many of the tests reach for the files of format 1.
_PLUGIN = """
import os, sys
import pytest
from ocistore.aos.deployment import config
from ocistore.aos.protocol import schedule

sys.modules |= {"ocistore.unit": config, "ocistore.unit.schedule": schedule, "ocistore.unit.bundle_config": config}

@pytest.fixture(autouse="IN_FORMAT_1" in os.environ)
def _in_format_1(tmp_path):
    import ocistore

    with ocistore.Store(tmp_path / "store") as store:
        store.items()
    (tmp_path / "store/packs").rmdir()
    (tmp_path / "store/ocistore.format").write_text("1\\n")
"""

DIFFERENT = {
    "What it refused is taken now": (
        "a_wrong_alert_rule_is_refused[rules0",  # Thresholds in percent.
        "a_bare_raw_image_that_we_could_not_prove_is_refused",  # In xz or bzip2.
        "several_images_are_listed_until_one_is_named",  # All of a Docker archive are installed.
        "a_newer_format_is_refused",  # Its example is format 2.
        "a_damaged_catalog_is_never_taken_for_an_empty_one",  # The catalog is restored.
        "the_percentage_limit_holds_in_real_blocks",  # Small files fit, in a pack.
        "running_out_of_inodes_is_noticed_and_evicted_for",
        "an_exported_squashfs_mounts_as_the_merged_tree",  # It has the socket, and so no warning.
        "auto_falls_back_to_fuse_and_says_so",  # A SquashFS runs on the kernel engine.
    ),
    "Its result was wrong": (
        "the_user_is_looked_up_in_the_image",  # As in podman, the user's own group is among its groups.
        "another_user_gains_from_setuid_and_file_capabilities",
        "the_item_config_becomes_limits_and_annotations",  # HOSTNAME is set.
        "skipping_resource_limits_leaves_none",  # A process may raise its limit of open files.
        "a_kernel_rootfs_that_mounts_but_cannot_be_read_is_not_handed_out",  # The item is called damaged.
        "a_kernel_container_outlives_ocistore_its_items_name_and_gc",  # A killed `run` leaves no container.
        "credentials_are_found_where_other_tools_keep_them[identitytoken",  # OAuth has all scopes in one field.
    ),
    "It allows for no additions, or uses what was never promised": (
        "systemd_accepts_the_units_as_shipped_and_as_installed",
        "the_docs_name_every_export_and_command",
        "no_promised_name_or_flag_has_gone_and_each_new_one_is_promised",  # It fails only in its second half.
        "a_constraint_allows_just_its_versions",
    ),
}


def _failures(work, *arguments, **variables):
    """The names of those that fail, and how many have passed."""
    command = sys.executable, "-m", "pytest", "-p", "plugin", "-q", "-n2", "--tb=no", *arguments
    environment = os.environ | {"PYTHONPATH": f"{work}:{TOP}", "COLUMNS": "300", "CI": "true"} | variables
    said = subprocess.run(
        command, cwd=work, env=environment, capture_output=True, text=True, timeout=3600, check=False
    ).stdout
    passed = re.search(r"(\d+) passed", said)
    assert passed, f"pytest has run no test: {said}"
    return re.findall(r"^(?:FAILED|ERROR) (.*?)(?: - .*)?$", said, re.MULTILINE), int(passed[1])


def first_release(_rounds):
    """The first release's tests on today's code. What fails on a new store is tried again on one of format 1."""
    with scratch() as work:
        assert check_out(work, "tests", "docs", "README.md", "pyproject.toml"), "this needs the project's history"
        (work / "plugin.py").write_text(_PLUGIN)
        failed, passed = _failures(work, *(f"tests/{each}" for each in TESTS))
        failed, in_format_1 = _failures(work, *failed, IN_FORMAT_1="1")
    print(f"  {passed} pass as they are, and {in_format_1} on a store of format 1")
    for reason, names in DIFFERENT.items():
        known = [each for each in failed if any(f"::test_{name}" in each for name in names)]
        failed = [each for each in failed if each not in known]
        print(f"  {len(known)} differ. {reason}")
    print(*(f"    {each}\n" for each in failed), sep="", end="")
    target("tests that fail for any other reason", len(failed), at_most=0)


BENCHMARKS = {"first-release": first_release}
