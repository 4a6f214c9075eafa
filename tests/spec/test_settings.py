import json

import pytest

from ocistore import UsageError
from ocistore.spec.settings import load_settings


@pytest.fixture
def load(tmp_path):
    def write_and_load(document, root=None, encoding="utf-8"):
        text = document if isinstance(document, str) else json.dumps(document, indent=1, ensure_ascii=False)
        (tmp_path / "aos.json").write_text(text, encoding, newline="\r\n")
        return load_settings(root, str(tmp_path / "aos.json"))

    return write_and_load


def test_everything_follows_from_the_working_directory(load):
    settings = load({"workingDir": "/var/aos/sm", "iamServerUrl": "ignored"})
    paths = settings.root, settings.download_path, settings.storage_dir, settings.state_dir
    assert paths == tuple(f"/var/aos/sm/{name}" for name in ("images", "download", "storages", "states"))
    assert (settings.images_part_limit, settings.item_ttl, settings.gc_period) == (0, 30 * 86400, 86400)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_the_file_reads_the_same_however_it_was_saved(load, encoding):
    manager = {"INSTALLPATH": "/mnt/imagés", "imagesPartLimit": 60, "updateItemTtl": "P14D", "removeOutdatedPeriod": 90}
    settings = load({"ImageManager": manager}, encoding=encoding)
    assert (settings.root, settings.images_part_limit, settings.item_ttl, settings.gc_period) == (
        "/mnt/imagés",
        60,
        1209600,
        90,
    )
    assert settings.state_dir == "/mnt/imagés/states"


def test_a_flag_beats_the_environment_which_beats_the_file(load, monkeypatch, tmp_path):
    document = {"imageManager": {"imagePath": "relative", "installPath": "/install"}}
    assert load(document).root == f"{tmp_path}/relative"
    monkeypatch.setenv("OCISTORE_ROOT", "/environment")
    assert (load(document).root, load(document, root="/flag").root) == ("/environment", "/flag")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("imagesPartLimit", 101),
        ("imagesPartLimit", 1.5),
        ("updateItemTtl", "soon"),
        ("updateItemTtl", -1),
        ("removeOutdatedPeriod", "0s"),
        ("imagePath", 7),
        ("keepLayerBlobs", "yes"),
    ],
)
def test_a_wrong_value_is_refused_naming_the_file_and_the_key(load, key, value):
    with pytest.raises(UsageError, match=rf"aos\.json: imageManager\.{key} "):
        load({"imageManager": {key: value}})


def test_broken_json_is_refused_naming_the_line(load):
    with pytest.raises(UsageError, match=r"aos\.json is not JSON.* line 2"):
        load('{\n"a": 1 "b": 2}')
