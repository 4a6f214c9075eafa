"""The commands about unit sets, subjects and unit configurations."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import click

from ocistore.cli.fleet.common import Json, pass_session, report_list
from ocistore.cli.options import json_option
from ocistore.cli.output import plural, report
from ocistore.errors import NotFoundError, UsageError, quoted
from ocistore.spec.fields import load_json, read_document

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

_units_argument = click.argument("units", metavar="UNIT...", nargs=-1)
_sets_option = click.option("--set", "sets", multiple=True, metavar="SET", help="All units that are ever in this set.")


@click.command(short_help="Give a service to the units of a set.")
@click.argument("service")
@click.argument("unit_set", metavar="SET")
@json_option
@pass_session
def assign(session: Session, service: str, unit_set: str, as_json: bool) -> None:
    """Give a service to a set's units, through a subject with the set's title. Campaigns choose its version.

    \b
    Example:
      ocistore fleet assign app all
    """
    from ocistore.fleet.client import assigning

    report(assigning.assign(session, [service], unit_set), as_json, [f"Assigned {service} to {unit_set}"])


@click.command(short_help="Take a service from a set or a subject.")
@click.argument("service")
@click.argument("subject", metavar="SET|SUBJECT")
@json_option
@pass_session
def unassign(session: Session, service: str, subject: str, as_json: bool) -> None:
    """Take a service from a subject, such as the one that `assign` has made for a set. Its instances are stopped.

    \b
    Example:
      ocistore fleet unassign app all
    """
    from ocistore.fleet.client.finding import service_id

    session.delete("subjects", subject, "services", service_id(session, service))
    report(session.get("subjects", subject), as_json, [f"Took {service} from {subject}"])


@click.group("set", short_help="Work with unit sets.")
def unit_set() -> None:
    """Work with unit sets, which campaigns and subjects are for. The set `all` has every unit.

    \b
    Example:
      ocistore fleet set add lab van-17 van-18 --validation
    """


@unit_set.command("add", short_help="Make a set, or put units in one.")
@click.argument("title", metavar="SET")
@_units_argument
@click.option(
    "--validation/--no-validation", default=None, help="Whether its units get each version before it is approved."
)
@json_option
@pass_session
def add_to_set(session: Session, title: str, units: tuple[str, ...], validation: bool | None, as_json: bool) -> None:
    """Make a set if there is none with this title, and put the units in it."""
    found = _made(session, "unit-sets", title, title=title)
    found = session.post("unit-sets", title, "units", system_uids=units) if units else found
    found = found if validation is None else session.patch("unit-sets", title, is_validation_set=validation)
    kind = "validation set" if found["is_validation_set"] else "set"
    report(found, as_json, [f"The {kind} {title} has {plural(found['units_count'], 'unit')}"])


@unit_set.command("remove", short_help="Take units out of a set.")
@click.argument("title", metavar="SET")
@click.argument("units", metavar="UNIT...", nargs=-1, required=True)
@json_option
@pass_session
def remove_from_set(session: Session, title: str, units: tuple[str, ...], as_json: bool) -> None:
    """Take units out of a set."""
    session.delete("unit-sets", title, "units", "remove", system_uids=units)
    report(
        found := session.get("unit-sets", title),
        as_json,
        [f"The set {title} has {plural(found['units_count'], 'unit')}"],
    )


@unit_set.command("delete", short_help="Delete a set.")
@click.argument("title", metavar="SET")
@json_option
@pass_session
def delete_set(session: Session, title: str, as_json: bool) -> None:
    """Delete a set. Its units lose the services that they had through it."""
    session.delete("unit-sets", title)
    report({"deleted": title}, as_json, [f"Deleted the set {title}"])


@unit_set.command("list", short_help="List the sets.")
@json_option
@pass_session
def list_sets(session: Session, as_json: bool) -> None:
    """List the sets. `fleet units --set SET` lists the units of one."""

    def row(each: Json) -> list[object]:
        return [each["title"], each["units_count"], "yes" if each["is_validation_set"] else "no"]

    report_list(session.every("unit-sets"), as_json, "SET,UNITS,VALIDATION", row, "No sets")


@click.group(short_help="Work with subjects.")
def subject() -> None:
    """Work with subjects. A unit runs a service once for each of its subjects that has it.

    \b
    Example:
      ocistore fleet subject add drivers --set vans --service navigation
    """


@subject.command("add", short_help="Make a subject, or add to one.")
@click.argument("label", metavar="SUBJECT")
@_units_argument
@_sets_option
@click.option("--service", "services", multiple=True, metavar="NAME", help="A service that it has.")
@click.option(
    "--priority", type=click.IntRange(0), default=0, help="Of a new one; higher ones' instances are placed first."
)
@json_option
@pass_session
def add_to_subject(
    session: Session,
    label: str,
    units: tuple[str, ...],
    sets: tuple[str, ...],
    services: tuple[str, ...],
    priority: int,
    as_json: bool,
) -> None:
    """Make a subject if there is none with this label, and give it units, sets and services."""
    found = _made(session, "subjects", label, label=label, priority=priority)
    found = session.post("subjects", label, "units", system_uids=units, unit_sets=sets) if units or sets else found
    found = session.post("subjects", label, "services", service_ids=services) if services else found
    report(found, as_json, [_subject_words(found)])


@subject.command("remove", short_help="Take units or sets from a subject.")
@click.argument("label", metavar="SUBJECT")
@_units_argument
@_sets_option
@json_option
@pass_session
def remove_from_subject(
    session: Session, label: str, units: tuple[str, ...], sets: tuple[str, ...], as_json: bool
) -> None:
    """Take units or sets from a subject. `fleet unassign` takes a service from it."""
    if not units and not sets:
        raise UsageError("name the units or the sets to take from it; `fleet subject delete` deletes it")
    session.delete("subjects", label, "units", "remove", system_uids=units, unit_sets=sets)
    report(found := session.get("subjects", label), as_json, [_subject_words(found)])


@subject.command("delete", short_help="Delete a subject.")
@click.argument("label", metavar="SUBJECT")
@json_option
@pass_session
def delete_subject(session: Session, label: str, as_json: bool) -> None:
    """Delete a subject. Its instances are stopped."""
    session.delete("subjects", label)
    report({"deleted": label}, as_json, [f"Deleted the subject {label}"])


@subject.command("list", short_help="List the subjects.")
@json_option
@pass_session
def list_subjects(session: Session, as_json: bool) -> None:
    """List the subjects, with their sets and services."""

    def row(each: Json) -> list[object]:
        sets = ",".join(one["title"] for one in each["unit_sets"])
        services = ",".join(one["codename"] for one in each["services"])
        return [each["label"], each["priority"], each["units_count"], sets, services]

    report_list(session.every("subjects"), as_json, "SUBJECT,PRIORITY,UNITS,SETS,SERVICES", row, "No subjects")


@click.group("unit-config", short_help="Set the unit configuration of a model.")
def unit_config() -> None:
    """Work with unit configurations. Each is for the units of one model, which is `default` unless they have another.

    \b
    Example:
      ocistore fleet unit-config set unit.json --model van
    """


_model_option = click.option("--model", default="default", metavar="NAME", help="The model; `default` by default.")


@unit_config.command("set", short_help="Send a model's units a unit configuration.")
@click.argument("file", type=click.Path(allow_dash=True))
@_model_option
@json_option
@pass_session
def set_unit_config(session: Session, file: str, model: str, as_json: bool) -> None:
    """Send the unit configuration in FILE to all of a model's units at once. Its version must be higher."""
    from ocistore.spec.unit_config import UnitConfig

    document = load_json(data := read_document(file, "the unit configuration"), file, by_hand=True)
    for warning in UnitConfig.parse(data, file).warnings:
        session.progress.note(warning)
    _made(session, "unit-models", model, name=model)
    found = session.patch("unit-models", model, unit_config=document)
    report(found, as_json, [f"The model {model} has the unit configuration {found['unit_config']['version']}"])


@unit_config.command("show", short_help="Print a model's unit configuration.")
@_model_option
@json_option
@pass_session
def show_unit_config(session: Session, model: str, as_json: bool) -> None:
    """Print a model's unit configuration."""
    found = session.get("unit-models", model)
    report(found, as_json, json.dumps(found["unit_config"], indent=2).splitlines())


@unit_config.command("list", short_help="List the models.")
@json_option
@pass_session
def list_unit_configs(session: Session, as_json: bool) -> None:
    """List the models, with the versions of their unit configurations."""
    found = session.every("unit-models")
    report_list(
        found,
        as_json,
        "MODEL,VERSION",
        lambda each: (each["name"], (each["unit_config"] or {}).get("version")),
        "No models",
    )


def _made(session: Session, path: str, key: str, /, **fields: object) -> Json:
    """The thing with this name, which is made if there is none."""
    if "/" in key:
        raise UsageError(f"{quoted(key)} cannot be a name, since it has a slash")
    try:
        return session.get(path, key)
    except NotFoundError:
        return session.post(path, **fields)


def _subject_words(found: Json) -> str:
    units, services = plural(found["units_count"], "unit"), plural(len(found["services"]), "service")
    return f"The subject {found['label']} has {units} and {services}"


COMMANDS = assign, unassign, unit_set, subject, unit_config
