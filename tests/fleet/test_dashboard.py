"""The dashboard in a real browser, and its sessions."""

import re

import pytest
from playwright.sync_api import expect

from ocistore.fleet.database.connection import Database
from ocistore.fleet.database.tables import users
from ocistore.fleet.records.rows import add
from ocistore.fleet.records.sessions import LINK_LIFE, SESSION_LIFE, add_link, open_link, user_in_session
from tests.kit.browsers import PHONE, chromium
from tests.kit.commands import eventually
from tests.kit.tars import file, tar

MARKUP = '<img src=x onerror="document.title=1">'
on_sqlite = pytest.mark.parametrize("database", [""], ids=["sqlite"])


@pytest.fixture
def visit():
    with chromium() as opening:
        yield opening


def link_for(server, by="admin"):
    return server.api("POST", "logins/", by=by)["url"]


def press(page, role, name):
    """Reach it with the Tab key alone, and press Enter."""
    expect(target := page.get_by_role(role, name=name, exact=True).first).to_be_visible()
    for _ in range(60):
        if target.evaluate("element => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {name}")


@pytest.mark.needs("chromium")
@on_sqlite
def test_an_operator_runs_a_whole_rollout_by_keyboard(server, visit):
    server.ended(server.ship("app:1", platforms=["linux/amd64", "linux/arm64"]))
    with server.simulating(30, "--failing", "0.1", "--arch", "arm64", "--update-time", "3s", "--period", "1s"):
        page = visit(server.cli("--credential", server.add_user("olga", "operator"), "login").strip())
        expect(page.get_by_role("link", name="Healthy 30")).to_be_visible()
        server.upload("app:2", platforms=["linux/amd64", "linux/arm64"])
        press(page, "link", "1 batch is waiting for a decision")
        press(page, "button", "Approve app:2 for amd64")
        expect(page.get_by_role("cell", name="Partly approved")).to_be_visible()
        press(page, "button", "Reject app:2 for arm64")
        expect(page.get_by_text("rejected by olga")).to_be_visible()
        press(page, "button", "Approve app:2 for arm64")

        press(page, "button", "Roll out app:2")
        page.get_by_label("Failures allowed").fill("40")
        page.get_by_label("Healthy for").fill("2h")
        press(page, "button", "Start the campaign")
        expect(page.get_by_role("dialog")).to_contain_text("must be longer than")
        page.get_by_label("Healthy for").fill("2s")
        press(page, "button", "Start the campaign")
        press(page, "button", "Pause")
        expect(page.locator(".phases")).to_contain_text(
            re.compile(r"9 units, paused\d succeeded(\d failed)?BIG21 units, not begun21 waiting")
        )
        expect(page.get_by_role("button", name="Resume")).to_be_focused()
        page.keyboard.press("Enter")
        expect(page.locator(".heading .badge")).to_have_text("Succeeded")
        expect(page.get_by_role("row", name="3 It exited with code 1 For example")).to_be_visible()

        page.get_by_label("Filter by outcome").select_option("failed")
        expect(page.get_by_text("1–3 of 3")).to_be_visible()
        page.get_by_role("link", name="sim-").first.click()
        expect(page.get_by_role("row", name="app 1 2 Error it exited")).to_be_visible()
        expect(page.get_by_role("img", name=re.compile(r"RAM: [\d.]+ MB"))).to_be_visible()
        press(page, "button", "Fetch a log")
        press(page, "button", "Fetch")
        expect(page.get_by_label("The log")).to_contain_text("is simulated")

        press(page, "link", "Units")
        press(page, "button", "Next")
        expect(page.get_by_text("26–30 of 30")).to_be_visible()
        page.get_by_role("searchbox").fill("sim-0001")
        expect(page.get_by_text("1–10 of 10")).to_be_visible()
        page.reload()
        expect(page.get_by_text("1–10 of 10")).to_be_visible()

        server.approve(server.upload("app:3", platforms=["linux/arm64"]))
        server.api("POST", "unit-sets/", {"title": "lab"})
        press(page, "link", "Batches")
        press(page, "button", "Roll out app:3")
        page.get_by_label("Strategy").select_option("ROLLOUT")
        for title in ("simulated", "lab"):
            page.get_by_role("checkbox", name=title).check()
        page.get_by_label("Failures allowed").fill("100")
        press(page, "button", "Start the campaign")
        expect(page.locator(".phases strong")).to_have_text(["simulated", "lab", "all"])
        press(page, "link", "Overview")
        press(page, "link", "app:3")
        press(page, "button", "Stop")
        page.get_by_label("previous versions").check()
        press(page, "button", "Stop the campaign")
        expect(page.locator(".heading .badge")).to_have_text("Rolled back")
        assert server.get("campaigns/")["items"][0]["is_rolled_back"]
        press(page, "link", "Audit log")
        expect(page.get_by_role("row", name="olga Rejected app:2, for arm64")).to_be_visible()
        press(page, "button", "Sign out")
        expect(page.get_by_text("You have signed out")).to_be_visible()
        page.reload()
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


@on_sqlite
@pytest.mark.needs("chromium")
def test_each_page_fits_a_phone_shows_text_as_text_and_offers_only_what_the_role_may(server, stock, visit, tmp_path):
    van, long = stock("van").open(), MARKUP + "x" * 300
    stock("bus").open()
    batch = server.upload("<b>app:2")
    server.assign("<b>app")
    campaign = server.roll_out(batch, error_rate=1, healthy_for=100)
    item = van.desired("<b>app:2")["items"][0]["item"]
    van.report(items=[{"item": item, "version": "2", "state": "failed", "errorInfo": {"message": long}}])
    van.send("alerts", items=[{"tag": MARKUP, "message": long}])
    van.send(
        "monitoringData",
        nodes=[{"node": {"codename": MARKUP}, "items": [{"ram": 1, "partitions": [{"name": MARKUP, "usedSize": 1}]}]}],
    )
    (junk := tmp_path / MARKUP).write_bytes(tar(file("x", "x")))
    server.built(server.send(junk))
    eventually(lambda: server.get(f"campaigns/{campaign}/")["failures"])

    page = visit(link_for(server, server.add_user("vera", "viewer")), PHONE)
    shown = {"": "<b>app:2", "units": "<b>app", "units/van": long, "bundles": "<img src=x", "batches": "<b>app:2"}
    for path, text in (shown | {"campaigns": "<b>app:2", f"campaigns/{campaign}": long, "audit": "<img src=x"}).items():
        page.goto(f"{server.url}/#/{path}")
        expect(page.locator("main")).to_contain_text(text)
        page.wait_for_load_state("networkidle")
        assert page.locator("main img, main b").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], path
        assert page.locator("main button").all_inner_texts() in ([], ["Previous", "Next"])
    assert "TrustedHTML" in page.evaluate(
        "() => { try { document.body.innerHTML = 'x' } catch (error) { return error.message } }"
    )

    page = visit(link := link_for(server, server.add_user("ci", "publisher")))
    expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Bundles"])
    page.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("1–1 of 1")).to_be_visible()
    expect(visit(link).get_by_text("That link has been used")).to_be_visible()
    server.api("DELETE", "users/ci/")
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def test_a_session_has_its_users_role_and_takes_no_request_that_another_site_has_made(server):
    def status(method, path, body=None, by=None, **headers):
        return server.request(
            method, path, body, by=by, headers={key.replace("_", "-"): each for key, each in headers.items()}
        ).status_code

    link = link_for(server, server.add_user("olga", "operator"))
    assert status("HEAD", link) == 404  # It is not used up by that.
    cookie = server.request("GET", link, by=None).headers["Set-Cookie"]
    assert all(each in cookie for each in ("__Host-", "Secure", "HttpOnly", "SameSite=Strict"))
    assert "Set-Cookie" not in server.request("GET", link, by=None).headers
    own, new_set = {"Origin": server.url, "X_Requested_With": "dashboard"}, {"title": "lab"}
    assert (status("GET", "units/"), status("GET", "users/"), status("POST", "logins/", **own)) == (200, 403, 403)
    assert status("POST", "unit-sets/", new_set) == status("POST", "unit-sets/", new_set, Origin=server.url) == 403
    for origin in ("https://elsewhere.test", "null", "https://localhost:1"):
        assert status("POST", "unit-sets/", new_set, **own | {"Origin": origin}) == 403
        assert status("POST", "unit-sets/", new_set, "admin", Origin=origin) == 403  # A browser may hold a credential.
    assert status("POST", "unit-sets/", new_set, **own) == 201
    server.cli("user", "renew", "olga", "--output", server.directory.parent / "renewed.p12")
    assert status("GET", "units/") == 401
    assert "default-src 'none'" in server.request("GET", "/", by=None).headers["Content-Security-Policy"]
    assert status("GET", "/static/../fleet.db") == status("GET", "/static/%2e%2e/server.py") == 404


def test_a_link_and_a_session_end_in_their_time_and_neither_can_stand_for_the_other(database, tmp_path):
    opened = Database(database or str(tmp_path / "fleet.db"))
    with opened.writing() as db:
        link = add_link(db, add(db, users, name="olga"), 0)
        assert open_link(db, link, LINK_LIFE) is user_in_session(db, link, 0) is None
        session = open_link(db, link, 0)
        assert open_link(db, session, 0) is user_in_session(db, session, SESSION_LIFE) is None
        assert user_in_session(db, session, SESSION_LIFE - 1).name == "olga"
    opened.close()
