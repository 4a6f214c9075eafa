import pytest

from tests.kit.cloud import Cloud, Pki


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    return Pki(tmp_path_factory.mktemp("pki"))


@pytest.fixture
def web(serve, tmp_path):
    """Serves the directory `www`. A test may set `web.fault`, which answers unless it returns False."""

    def answer(request):
        path = tmp_path / "www" / request.path.lstrip("/")
        if not path.is_file():
            request.reply(404)
        elif server.fault(request, path.read_bytes()) is False:
            request.file(path.read_bytes())

    (tmp_path / "www").mkdir()
    server = serve(answer)
    server.fault = lambda *_: False
    return server


@pytest.fixture
def cloud(pki, web, tmp_path):
    return Cloud(pki, tmp_path / "www", f"http://{web.host}")


@pytest.fixture
def apply(cloud, store, pki):
    """Applies a desired status of the given sections, through the Python API."""

    def run(options=None, **sections):
        means = {"ca": pki.root.cert, "key": pki.unit.key} | (options or {})
        return store.apply(cloud.write(cloud.status(**sections)), **means)

    return run
