// The first page: the fleet by health and by version, and the open campaigns.

import { at, live, query } from "../api.js";
import { h } from "../dom.js";
import { number, plural, sentence, tone } from "../format.js";
import { badge, bar, code, empty, heading, link, quiet, section, table } from "../widgets.js";
import { phases, strategy } from "./campaigns.js";

export function overview() {
  return [heading("Overview"), live(() => "overview/", render)];
}

function render({ health, versions, campaigns, undecided_batches: undecided }) {
  const total = Object.values(health).reduce((sum, count) => sum + count);
  const waiting = `${plural(undecided, "batch is", "batches are")} waiting for a decision`;
  return [
    h(
      "div",
      { class: "tiles" },
      tile("units", total, "units"),
      Object.entries(health).map(([state, count]) => tile(state, count, `units?health=${state}`)),
    ),
    h("div", null, undecided > 0 && h("p", { class: "callout wait" }, link("batches", waiting))),
    section(
      "Open campaigns",
      campaigns.length ? h("div", { class: "cards" }, campaigns.map(card)) : empty("No campaign is under way."),
    ),
    section(
      "Versions",
      versions.length ? byVersion(versions) : total ? empty("No unit has an item yet.") : firstSteps(),
    ),
  ];
}

function tile(state, count, path) {
  const label = h("span", { class: state === "units" ? "quiet" : `key ${tone(state)}` }, sentence(state));
  return h("a", { class: "tile card", href: `#/${path}` }, label, h("strong", null, number(count)));
}

function card(campaign) {
  const title = h("h3", null, link(at`campaigns/${campaign.id}`, campaign.title));
  return h(
    "article",
    { class: "card", "data-key": campaign.id },
    h("div", { class: "heading" }, title, quiet(strategy(campaign)), badge(campaign.state)),
    phases(campaign),
  );
}

function byVersion(versions) {
  const most = Math.max(...versions.map((each) => each.units));
  const columns = {
    Item: (each) => h("strong", null, each.codename),
    Version: (each) => each.version,
    Units: (each) =>
      link(
        `units${query({ item: each.codename, version: each.version !== "other" && each.version })}`,
        number(each.units),
      ),
    Health: (each) => bar(each.health, each.units / most),
  };
  return h(
    "div",
    { class: "wide-last" },
    table(versions, columns, (each) => `${each.codename}:${each.version}`),
  );
}

function firstSteps() {
  return empty("There are no units yet. ", code("ocistore fleet token"), " prints the command that enrols one.");
}
