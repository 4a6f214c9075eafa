// The list of units.

import { at } from "../api.js";
import { h } from "../dom.js";
import { sentence, words } from "../format.js";
import { list } from "../list.js";
import { badge, heading, link, quiet, when } from "../widgets.js";

const HEALTH = [
  ["", "Any health"],
  ...["healthy", "updating", "failing", "offline"].map((each) => [each, sentence(each)]),
];

export const setsOf = (unit) =>
  unit.unit_sets
    .map((each) => each.title)
    .filter((title) => title !== "all")
    .join(", ");

export function units(parameters) {
  const columns = {
    Unit: (unit) => link(at`units/${unit.system_uid}`, unit.system_uid),
    Health: (unit) => badge(unit.health),
    Items: (unit) => unit.items.map(item),
    Sets: setsOf,
    Model: (unit) => unit.model,
    "Last seen": (unit) => when(unit.last_seen),
  };
  const having = [parameters.item, parameters.version].filter(Boolean).join(":");
  return [
    heading(having ? `Units with ${having}` : "Units", having && link("units", "Show all")),
    list("units/", { what: "units", columns, filters: { health: HEALTH }, parameters }),
  ];
}

function item({ codename, version, pending_version: pending, pending_item_status: status }) {
  const isSettled = !status || status === "INSTALLED";
  return h(
    "div",
    null,
    version ? `${codename}:${version}` : codename,
    !isSettled && quiet(` → ${pending}, ${words(status)}`),
  );
}
