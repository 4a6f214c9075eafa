"""Simulated units, and what the server shows and keeps of its units."""

from prometheus_client.parser import text_string_to_metric_families

from tests.kit.commands import eventually


def test_simulated_units_are_slow_offline_and_failing_in_their_shares_and_the_metrics_count_them(server):
    name = 'a"pp'
    server.ended(server.ship(f"{name}:1"))
    assert "more than 1" in server.cli.fails(2, "simulate", "5", "--slow", "0.6", "--failing", "0.6")
    with server.simulating(20, "--slow", "0.1", "--offline", "0.2", "--failing", "0.15", "--update-time", "0s"):
        eventually(
            lambda: server.get("overview/")["health"] == {"healthy": 16, "updating": 0, "failing": 0, "offline": 4}, 60
        )
        campaign = server.roll_out(server.upload(f"{name}:2"), error_rate=0.5)
        eventually(lambda: server.get(f"campaigns/{campaign}/")["phases"][0]["succeeded"] == 11, 60)
        eventually(
            lambda: server.get("overview/")["health"] == {"healthy": 11, "updating": 2, "failing": 3, "offline": 4}
        )
        assert [(each["cause"], each["units"]) for each in server.get(f"campaigns/{campaign}/")["failures"]] == [
            ("it exited with code 1", 3)
        ]
        assert (
            server.get("units/?health=failing")["total"]
            == server.get(f"campaigns/{campaign}/units/?outcome=failed")["total"]
            == 3
        )

        assert "another --prefix" in server.cli.fails(6, "simulate", "1")

        families = list(text_string_to_metric_families(server.request("GET", "/metrics").text))
        found = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
        assert (found["ocistore_version_units", name, "1"], found["ocistore_version_units", name, "2"]) == (9, 11)
        assert found["ocistore_links",] == 16 and found["ocistore_campaigns", "STARTED"] == 1
        assert all(each.documentation and each.type in ("gauge", "counter") for each in families)
    assert not server.get("units/")["total"] and not server.get("tokens/")["total"]


def test_monitoring_data_alerts_and_logs_are_deleted_after_their_times(unstarted, stock):
    def totals():
        return [server.get(f"units/van/{each}/")["total"] for each in ("monitoring", "alerts", "logs")]

    server = unstarted.start("--keep-monitoring", "2s", "--keep-alerts", "6s")
    van = stock("van").open()
    server.api("POST", "units/van/logs/", {})
    van.send("alerts", items=[{"tag": "coreAlert", "message": "old"}])
    van.send("monitoringData", nodes=[{"items": [{"ram": 1}]}])
    assert totals() == [1, 1, 1]
    eventually(lambda: totals() == [0, 1, 1])
    eventually(lambda: totals() == [0, 0, 0])
