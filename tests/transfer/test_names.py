"""Whatever spelling brought an item finds it again."""

import pytest

from ocistore import NotFoundError, UsageError
from tests.kit.snapshot import files_of
from tests.kit.tars import file, tar

FORMS = "demo:1", "library/demo:1", "docker.io/demo:1", "docker.io/library/demo:1", "docker://demo:1"


@pytest.mark.parametrize("brought", FORMS[:4])
def test_each_form_of_a_reference_finds_the_item(brought, store, image):
    item = store.import_image(image(tar(file("a"))), brought)
    assert {str(store.inspect(form)) for form in (*FORMS, f"demo@{item.digest}")} == {str(item)}
    with pytest.raises(NotFoundError):
        store.inspect("other.test/demo:1")


@pytest.mark.needs("docker-registry")
def test_what_was_pulled_by_its_digest_is_removed_by_it(cli, registry, image):
    cli("import", image(tar(file("a"))), "own:1")
    reference = f"{registry}/app@{cli.json('push', 'own', f'docker://{registry}/app')['digest']}"
    for spelling in (reference, f"docker://{reference}"):
        cli("pull", f"docker://{reference}")
        cli("rm", spelling)
        assert cli.names() == ["own:1"]


@pytest.mark.parametrize(("tag", "form"), [("1", "oci:{}:1"), ("far.test/app:3", "oci:{}"), ("far.test/app:3", "{}")])
def test_a_local_sources_spelling_finds_its_item(tag, form, store, layout):
    source = form.format(layout.tag(layout.manifest(tar(file("a"))), tag))
    assert str(store.import_image(source)) == str(store.inspect(source))


def test_a_name_alone_means_latest_where_there_are_several(store, image):
    for version in ("1", "2"):
        store.import_image(image(tar(file("a", version))), f"app:{version}")
    with pytest.raises(UsageError, match="app:1, app:2"):
        store.inspect("app")
    store.tag("app:1", "app")
    assert str(store.inspect("app")) == "app:latest"


def test_a_tag_is_an_item_of_its_own_with_the_same_files(cli, store, image):
    store.pin(store.import_image(image(tar(file("a", "old"))), "app:1"))
    store.import_image(image(tar(file("a", "new"))), "app:2")
    assert cli.json("tag", "app:1", "app:stable")["holds"] == []
    cli("tag", "app:2", "docker.io/library/app:stable")
    cli("rm", "app:2")
    assert files_of(store, "app:stable") == {"a": b"new"} and store.verify() == []
