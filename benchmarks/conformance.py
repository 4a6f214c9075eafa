"""The fleet's API against its own description."""

import re
import subprocess

from benchmarks.crowds import quiet_server
from benchmarks.measure import scratch, target
from tests.kit import backends
from tests.kit.stock import StockUnit

CHECKS = "not_a_server_error", "status_code_conformance", "content_type_conformance", "response_schema_conformance"
CHECKS += "response_headers_conformance", "negative_data_rejection", "unsupported_method", "use_after_free"


def api(_rounds):
    """Schemathesis against openapi.json, on SQLite and on PostgreSQL, in a fleet that has one of each thing."""
    with scratch() as work, backends.Postgres(work) as postgres:
        for label, database in (("SQLite", ""), ("PostgreSQL", postgres.new_database())):
            with quiet_server(work / label, None, database) as server, StockUnit(server.start(), "van") as van:
                van.open()
                (work / "schemathesis.toml").write_text(_settings(server))
                server.context(server.directory / "admin.p12")  # That writes the credential as PEM.
                flags = "--tls-verify", server.ca, "--request-cert", server.directory.with_suffix(".pem"), "--seed=1"
                flags += "--max-examples=30", "--rate-limit=45/s", "--no-color"
                command = "schemathesis", "run", f"{server.url}/api/v11/openapi.json", *flags
                result = subprocess.run(command, cwd=work, capture_output=True, text=True, timeout=1800, check=False)
            print(result.stdout if result.returncode else f"  {re.search(r'[0-9]+ generated.*', result.stdout)[0]}")
            target(f"{label}: its exit status", result.returncode, at_most=0)


def _settings(server):
    """Half of the names in paths are of things that exist, or nearly every answer would be 404."""
    campaign, batch = server.ship("app:1"), server.get("verification-batch/")["items"][0]
    server.api("POST", "unit-sets/", {"title": "lab"})
    server.api("POST", "unit-models/", {"name": "default"})
    server.add_user("olga", "operator").unlink()
    names = {"unit": "van", "item": "app", "service": "app", "subject": "everyone", "unit_set": "lab", "user": "olga"}
    names |= {"model": "default", "campaign": campaign, "batch": batch["id"], "bundle": batch["update_bundle_id"]}
    lists = (f'[dictionaries.{key}]\nvalues = ["{value}"]\n' for key, value in names.items())
    bindings = (f'"path.{key}" = {{ dictionary = "{key}", probability = 0.5 }}\n' for key in names)
    # Checks that are named on the command line would be made for every operation, whatever is said here.
    checks = "[checks]\nenabled = false\n", *(f"{check}.enabled = true\n" for check in CHECKS)
    # A list that is too long is past the limit of a request's size first.
    refusals = "negative_data_rejection.expected-statuses = [400, 403, 404, 409, 413, 422, 429]\n"
    # In a form every value is text, so a number that it sends for a name cannot be told from a name.
    form = '[[operations]]\ninclude-name = "POST /api/v11/deployment-bundles/upload/"\n'
    form += "checks.negative_data_rejection.enabled = false\n"
    return "".join((*lists, "[parameters]\n", *bindings, *checks, refusals, form))


BENCHMARKS = {"fleet-api": api}
