"""`agent --follow`: polling a published directory, and applying its desired status whenever that changes."""

import logging
import math
import os
import random
from contextlib import suppress
from urllib.parse import quote, urlsplit

import trio

from ocistore.agent.alerts import AlertLog
from ocistore.agent.jobs import Job
from ocistore.agent.offline import OfflineClock
from ocistore.aos.update.request import ApplyOptions, Request
from ocistore.aos.update.status_download import download_status, is_url, status_client
from ocistore.daemon.tasks import work
from ocistore.errors import FormatError, IntegrityError, NotFoundError, OcistoreError, UsageError, system_errors
from ocistore.linux.processes import uptime
from ocistore.registry.http import Http, parse_url
from ocistore.spec.fields import read_document
from ocistore.store.store import Store

log = logging.getLogger("ocistore")

_LONGEST_RETRY, _LONGEST_RETRY_OF_REFUSED = 3600, 24 * 3600
"""Even a package that is refused may be one that was still being copied to the server."""
_TRUST_TAG = 20
"""How many polls in a row may rely on an ETag. A server may make one from a file's size and a coarse time."""


class Follower:
    """The link to a published directory, or to one desired status. It may be a URL or a path."""

    def __init__(self, store: Store, source: str, options: ApplyOptions, alerts: AlertLog) -> None:
        self._store, self._alerts = store, alerts
        self._source = source if is_url(source) else os.path.abspath(source)
        self._options = options.over(ApplyOptions.of(store.settings))
        self._places: list[str] = []
        self._request: Request | None = None
        self._tag, self._polls, self._problem = "", 0, ""
        self._retry_at, self._failures = math.inf, 0
        self.offline = OfflineClock(store)

    async def check(self) -> None:
        """Find where the unit's status may be. Keys that cannot be read are an error now, not at the next update."""
        if is_url(self._source):
            self._check_url()
        names = await work(self._store, Job.STATUS_NAMES, self._options)
        spell = quote if is_url(self._source) else str
        files = [*(f"desired-status-{spell(name)}.json" for name in names if "/" not in name), "desired-status.json"]
        is_file = (urlsplit(self._source).path if is_url(self._source) else self._source).endswith(".json")
        self._places = [self._source] if is_file else [f"{self._source.rstrip('/')}/{file}" for file in files]

    def _check_url(self) -> None:
        try:
            url = parse_url(self._source)
        except OcistoreError:
            raise UsageError("--follow has a URL that is not valid") from None
        with status_client(self._store, self._options) as http:
            if url.scheme == "http" and not http.allows_plain(url):
                raise UsageError("--follow needs HTTPS, or else the setting requireSignedStatus")

    async def follow(self) -> None:
        """An update that is under way goes on beside the polls, so that a newer status can cancel it."""
        with status_client(self._store, self._options) as http:
            async with trio.open_nursery() as updates:
                while True:
                    request = await self._poll(http)
                    if request and (request != self._request or uptime() >= self._retry_at):
                        self._failures = self._failures if request == self._request else 0
                        self._request, self._retry_at = request, math.inf
                        updates.start_soon(self._apply, request)
                    await trio.sleep(self._store.settings.agent.follow_period * random.uniform(0.8, 1.2))

    async def _poll(self, http: Http) -> Request | None:
        request, problem, is_online = None, "", True
        try:
            request = await trio.to_thread.run_sync(self._fetch, http, abandon_on_cancel=True)
        except OcistoreError as error:
            problem, is_online = str(error), isinstance(error, NotFoundError) and is_url(self._source)
        if problem and problem != self._problem:
            log.warning("cannot get the desired status: %s", problem)
        elif self._problem and not problem:
            log.info("the desired status can be read again")
        self._problem = problem
        self.offline.note(is_online=is_online)
        return request

    @system_errors()
    def _fetch(self, http: Http) -> Request:
        """From the first place that has one."""
        self._polls += 1
        for place in self._places[:-1]:
            with suppress(NotFoundError):
                return self._fetch_from(http, place)
        return self._fetch_from(http, self._places[-1])

    def _fetch_from(self, http: Http, place: str) -> Request:
        if not is_url(place):
            return Request(read_document(place, "the desired status"), b"", place, self._options)
        last = self._request if self._request and self._request.origin == place and self._polls % _TRUST_TAG else None
        document, self._tag = download_status(http, place, self._tag if last else "", may_be_absent=True)
        return last if last and not document else Request(document, b"", place, self._options)

    async def _apply(self, request: Request) -> None:
        try:
            if outcome := await work(self._store, Job.APPLY, request):
                log.info("a new desired status: %s", outcome)
        except (OcistoreError, OSError) as error:
            self._alerts.tell("coreAlert", f"cannot apply the desired status: {error}")
            if request == self._request:
                longest = (
                    _LONGEST_RETRY_OF_REFUSED if isinstance(error, IntegrityError | FormatError) else _LONGEST_RETRY
                )
                period, self._failures = self._store.settings.agent.follow_period, self._failures + 1
                self._retry_at = uptime() + min(period * (2 ** min(self._failures, 20) - 2), longest)
