"""The routes of the API. A route is a plain function, which runs in one transaction.

Its parameters are the `Call`, those in its path, and `query` or `body`, which pydantic checks against their types.
"""

import inspect
import re
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection

from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.accounts import Right, record
from ocistore.fleet.web.authentication import Authenticator, Caller
from ocistore.fleet.web.http import Refusal, Request, Response

F = TypeVar("F", bound=Callable[..., object])

PREFIX = "/api/v11/"
_STATUSES = {"POST": 201, "DELETE": 204}


class Call(NamedTuple):
    """What a route works with."""

    db: Connection
    fleet: Fleet
    caller: Caller
    now: float

    def record(self, action: str, detail: str) -> None:
        """Say in the audit log what the caller has done. Each route that changes something does."""
        record(self.db, self.now, self.caller.name, action, detail)


class Route(NamedTuple):
    """One method on one path."""

    method: str
    path: str
    right: Right | None
    """None for any user."""
    function: Callable[..., object]
    inputs: dict[str, TypeAdapter[Any]]
    takes_token: bool
    summary: str

    @property
    def status(self) -> int:
        return _STATUSES.get(self.method, 200)

    def match(self, path: str) -> dict[str, str] | None:
        """The parameters in a path that is this route's."""
        found = _pattern_of(self.path).fullmatch(path)
        return found.groupdict() if found else None

    async def answer(self, request: Request, parameters: dict[str, Any], fleet: Fleet, gate: Authenticator) -> Response:
        caller = await (gate.user_or_token if self.takes_token else gate.user)(request, self.right)
        try:
            if "query" in self.inputs:
                parameters["query"] = self.inputs["query"].validate_python(request.query)
            if "body" in self.inputs:
                parameters["body"] = self.inputs["body"].validate_json(await request.body() or b"{}", strict=True)
        except ValidationError as error:
            raise Refusal(422, _explained(error)) from None

        def run(db: Connection) -> object:
            return self.function(Call(db, fleet, caller, time.time()), **parameters)

        def change(db: Connection) -> object:
            fleet.database.ring_all(db)
            return run(db)

        if self.method == "GET":
            return Response.of_json(self.status, await fleet.database.read(run))
        result = await fleet.database.write(change)
        fleet.database.ring()
        return Response(self.status, {}) if self.method == "DELETE" else Response.of_json(self.status, result)


class Routes(list[Route]):
    """The routes of one module."""

    def add(
        self, method: str, path: str, right: Right | None, *, takes_token: bool = False, summary: str = ""
    ) -> Callable[[F], F]:
        """The `summary` is the function's docstring, unless it is given."""

        def register(function: F) -> F:
            parameters = inspect.signature(function).parameters
            inputs = {
                name: TypeAdapter(parameters[name].annotation) for name in ("query", "body") if name in parameters
            }
            self.append(
                Route(method, path, right, function, inputs, takes_token, summary or inspect.getdoc(function) or "")
            )
            return function

        return register


@cache
def _pattern_of(path: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", path))


def _explained(error: ValidationError) -> str:
    problems = (
        f"{'.'.join(map(str, each['loc'])) or 'the request'}: {each['msg'].removeprefix('Value error, ')}"
        for each in error.errors()[:3]
    )
    return "; ".join(problems)[:1000]
