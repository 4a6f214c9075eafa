"""The flags of `run` and `prepare`, an image's volumes, and the files by which a container finds names."""

import json
import os
import resource

import pytest

from tests.kit.tars import directory, file, symlink, tar

pytestmark = pytest.mark.privileged("runc", "busybox", "mkfs.ext4")
ENGINES = pytest.mark.parametrize("engine", ["kernel", "fuse"])
SHOW = file("bin/show", '#!/bin/sh\nprintf "[%s]" "$@"\n', 0o755)


def test_a_command_replaces_the_entrypoint_unless_it_is_kept(cli, service):
    service(tar(SHOW), config={"Entrypoint": ["show", "own"], "Cmd": ["cmd"]})
    assert cli("run", "app", "--", "show", "x") == "[x]"
    assert cli("run", "app", "--keep-entrypoint", "--", "show", "x") == "[own][show][x]"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_variables_come_from_the_image_then_files_then_flags(encoding, cli, service, tmp_path):
    service(config={"Env": ["A=image", "B=image", "C=image"]})
    (tmp_path / "env").write_text("# A note\n\n B=filé\nC=file\nOURS\nQ='x'\nR=1 # one\n", encoding, newline="\r\n")
    flags = "--env-file", tmp_path / "env", "-e", "C=flag"
    result = cli.attempt("run", "app", *flags, "--", "sh", "-c", "echo $A $B $C $OURS", env=os.environ | {"OURS": "1"})
    assert result.stdout.decode() == "image filé flag 1\n" and b"line 6: the quotes are part" in result.stderr
    assert b"line 7: spaces and any #" in result.stderr


def test_a_host_path_is_shared(cli, service, shell, tmp_path):
    service(config={"Volumes": {"/data": {}}})
    (shared := tmp_path / "a, b").mkdir()
    shell("echo out > /data/file", "-v", f"{shared}:/data", "--read-only")
    assert (shared / "file").read_text() == "out\n"
    assert shell("cat /f; echo > /f || echo refused", "--volume", f"{shared}/file:/f:ro") == "out\nrefused\n"


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["-v", "/:/data:readonly"], 2, "readonly"),
        (["-v", "name:/data"], 2, "HOST:PATH"),
        (["-v", "/no/such:/data"], 3, "/no/such"),
        (["-v", "/:/a:ro", "-v", "/:/a/"], 2, "same path"),
        (["--workdir", "data"], 2, "absolute"),
        (["--workdir", "/etc/motd/a"], 2, "not a directory"),
        (["--hostname", "a\nb"], 2, "no host name"),
        (["--user", "nobody-here"], 3, "does not have"),
        (["-e", "=secret"], 2, "NAME=VALUE"),
        (["--seccomp", "defualt"], 2, "did you mean 'default'"),
        (["--entrypoint", "sh", "--keep-entrypoint"], 2, "contradict"),
    ],
)
def test_a_wrong_flag_gets_one_message(flags, code, message, cli, service):
    service()
    said = cli.fails(code, "run", "app", *flags, "--", "true")
    assert message in said and "secret" not in said


@pytest.mark.parametrize(
    ("program", "code", "message"),
    [
        ("missing", 127, "not found in the container's PATH"),
        ("/etc/motd", 126, "not an executable file"),
        ("dos", 126, "its lines end as on Windows"),
        ("text", 126, "cannot be run"),
    ],
)
def test_a_command_that_cannot_start_gets_a_shells_code_and_our_message(program, code, message, cli, service):
    service(tar(file("bin/dos", "#!/bin/sh\r\n", 0o755), file("bin/text", "#!/bin/missing\n", 0o755)))
    assert message in cli.fails(code, "run", "app", "--", program)


@ENGINES
def test_an_images_volumes_are_kept_in_the_storage(engine, service, shell):
    layer = tar(directory("db", 0o700, uid=1000), file("db/seed", "seed\n", uid=1000))
    options = {"config": {"User": "app", "Volumes": {"/db": {}}}}
    service(layer, quotas={"storageLimit": 100_000}, **options)
    assert shell("echo kept >> /db/seed; stat -c %a /db", "--engine", engine, "--read-only") == "700\n"
    assert shell("cat /db/seed", "--engine", engine) == "seed\nkept\n"
    assert shell("cat /db/seed", "--engine", engine, "--instance", "1") == "seed\n"
    service(layer, **options)
    assert [shell("echo more >> /db/seed; cat /db/seed", "--read-only") for _ in range(2)] == ["seed\nmore\n"] * 2


def test_a_kept_volume_keeps_its_owners_whoever_runs(service, shell):
    layer = tar(directory("db", uid=999), file("db/tool", "x", 0o4755))
    service(layer, config={"User": "app", "Volumes": {"/db": {}, "/etc/motd/a": {}}}, quotas={"storageLimit": 100_000})
    shell("touch /storage/own")
    script = "find /storage > /dev/null && stat -c '%u %a' /db /db/tool /storage/own"
    assert shell(script, "--user", "77") == "999 755\n0 4755\n77 644\n"


def test_a_volume_that_does_not_fit_its_storage_does_not_stop_the_container(cli, service):
    service(tar(file("db/large", "x" * 500_000)), config={"Volumes": {"/db": {}}}, quotas={"storageLimit": 100_000})
    result = cli.attempt("run", "app", "--", "stat", "-c", "%s", "/db/large")
    assert result.stdout == b"500000\n" and b"not kept between runs" in result.stderr


def test_a_container_cannot_turn_its_volume_into_a_path_on_the_host(cli, service, shell, tmp_path):
    service(config={"Volumes": {"/db": {}}}, quotas={"storageLimit": 100_000})
    shell(f"cd /storage; mv .volumes old; ln -s {tmp_path} .volumes")
    assert "not a directory" in cli.fails(6, "run", "app", "--", "true")


def test_an_images_links_lead_nowhere_on_the_host(service, shell, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    links = symlink("out", str(outside)), symlink("etc/hosts", f"{outside}/hosts")
    service(tar(*links), config={"Volumes": {"/out/volume": {}}, "WorkingDir": "/out/work"})
    for flags in ([], ["--read-only"]):
        assert shell("touch /out/volume/x; pwd -P; grep -c localhost /etc/hosts", *flags) == f"{outside}/work\n2\n"
    assert os.listdir(outside) == []


def test_each_kind_of_network_has_its_names(service, shell):
    script = "hostname; grep -c localhost /etc/hosts; cat /etc/resolv.conf"
    service()
    name, localhosts = shell(script).splitlines()
    assert len(name) == 8 and localhosts == "2"
    assert shell("hostname", "--network", "host") == f"{os.uname().nodename}\n"
    service(hostname="edge")
    assert shell("hostname; hostname -i", "--network", "host") == "edge\n127.0.0.1\n"


def test_any_user_may_take_a_low_port_but_not_on_the_hosts_network(service, shell, prepare):
    service(config={"User": "app"})
    assert shell("httpd -p 80; echo $?") == "0\n"
    assert prepare("app", "--network", "host")[1]["linux"]["sysctl"] == {}


def test_a_read_only_container_has_the_images_run_directory_as_it_is(service, shell):
    service(tar(directory("run/app", 0o3777, uid=7), symlink("var/run", "/run")), config={"User": "app"})
    script = "touch /run/pid /var/run/app/pid /var/tmp/x; stat -c '%a %u' /run/app; stat -fc %T /run /var/tmp"
    assert shell(script, "--read-only") == "3777 7\ntmpfs\ntmpfs\n"


def test_the_limit_on_open_files_can_be_raised(service, shell):
    service()
    most = min(4096, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    assert shell(f"ulimit -n; ulimit -n {most}; ulimit -n") == f"1024\n{most}\n"


@ENGINES
def test_one_of_the_images_directories_can_be_renamed(engine, service, prepare):
    service(tar(file("old/file", "content")))
    rootfs = prepare("app", "--engine", engine)[0] / "rootfs"
    os.rename(rootfs / "old", rootfs / "new")
    assert (rootfs / "new/file").read_text() == "content"


def test_the_image_config_becomes_annotations_but_steers_no_runtime(cli, store, image, prepare):
    labels = {"team": "a", "org.opencontainers.image.author": "label", "org.systemd.property.ExecStartPre": "x"}
    inner = {"Cmd": ["x"], "Labels": labels, "StopSignal": "SIGQUIT", "ExposedPorts": {"80/tcp": {}, "53/udp": {}}}
    about = {"author": "field", "created": "2026-01-01T00:00:00Z", "os.version": "6", "os.features": ["a", "b"]}
    store.import_image(image(tar(file("a")), config={"config": inner, **about}), "app:1")
    found = {key.removeprefix("org.opencontainers.image."): v for key, v in prepare("app")[1]["annotations"].items()}
    expected = {"team": "a", "author": "label", "os": "linux", "stopSignal": "SIGQUIT", "os.features": "a,b"}
    assert found.items() >= (expected | {"created": about["created"], "os.version": "6"}).items()
    assert set(found["exposedPorts"].split(",")) == {"80/tcp", "53/udp"} and "systemd" not in json.dumps(found)
