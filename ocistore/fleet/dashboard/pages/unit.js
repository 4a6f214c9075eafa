// One unit: its items, instances, usage, alerts and logs.

import { at, call, live, may } from "../api.js";
import { chart } from "../chart.js";
import { h, update } from "../dom.js";
import { bytes, number } from "../format.js";
import { list } from "../list.js";
import { ask, badge, button, empty, facts, heading, problem, quiet, section, select, table, when } from "../widgets.js";
import { setsOf } from "./units.js";

const SPANS = [
  ["60", "Last 60 reports"],
  ["360", "Last 360 reports"],
  ["1000", "Last 1,000 reports"],
];

export function unit(key) {
  const path = at`units/${key}/`;
  return [
    live(() => path, details),
    section("Usage", usage(path)),
    section("Alerts", alerts(path)),
    section("Logs", logs(path)),
  ];
}

function details(unit) {
  const items = {
    Item: (each) => each.codename,
    Installed: (each) => each.version ?? quiet("none"),
    Desired: (each) => each.pending_version ?? quiet("none"),
    Status: (each) => [each.pending_item_status && badge(each.pending_item_status), problem(each.error)],
  };
  const instances = {
    Item: (each) => `${each.codename}:${each.version}`,
    Subject: (each) => each.subject_label,
    Index: (each) => String(each.instance),
    State: (each) => [badge(each.state), problem(each.error)],
  };
  return [
    heading(unit.system_uid, badge(unit.health)),
    facts({
      "Last seen": when(unit.last_seen),
      Model: unit.model,
      Architecture: unit.architectures.join(", "),
      Sets: setsOf(unit),
      "Certificate until": new Date(unit.certificate_expires_at).toLocaleDateString("en", { dateStyle: "medium" }),
      "Unit configuration": unit.unit_configs.map((each) => `${each.version} ${each.error ?? each.state}`).join(", "),
      Clock: unit.has_wrong_clock && problem("not set"),
    }),
    section("Items", unit.items.length ? table(unit.items, items) : empty("It has no items.")),
    section("Instances", unit.instances.length ? table(unit.instances, instances) : empty("It runs nothing.")),
  ];
}

function sourceOf({ node, item, subject_label: subject, instance }) {
  return item ? `${item} #${instance ?? 0} for ${subject}` : `Node ${node ?? ""}`;
}

function usage(path) {
  const source = h("select", { "aria-label": "Whose usage", onchange: () => found.refresh() });
  const span = select({ "aria-label": "How far back", onchange: () => found.refresh() }, SPANS);
  function render({ items }) {
    const samples = items
      .toReversed()
      .flatMap((each) =>
        [...each.nodes, ...each.instances].map((entry) => ({ ...entry, time: Date.parse(each.received_at) })),
      );
    const [sources, chosen] = [[...new Set(samples.map(sourceOf))], source.value];
    update(
      source,
      sources.map((each) => h("option", { value: each }, each)),
    );
    source.value = sources.includes(chosen) ? chosen : sources[0];
    tools.hidden = !samples.length;
    return samples.length
      ? charts(samples.filter((each) => sourceOf(each) === source.value))
      : empty("It has sent no usage.");
  }
  const tools = h("div", { class: "tools", hidden: true }, source, span);
  const found = live(() => `${path}monitoring/?limit=${span.value}`, render, 10);
  return [tools, found];
}

function charts(samples) {
  const series = (figure) =>
    samples
      .map((each, index) => [each.time, figure(each, samples[index - 1])])
      .filter(([, value]) => Number.isFinite(value) && value >= 0);
  // Traffic is reported as a total, which starts afresh at a restart.
  const speed = (key) =>
    series((each, before) => before && (1000 * (each[key] - before[key])) / (each.time - before.time));
  const perSecond = (value) => `${bytes(value)}/s`;
  return h(
    "div",
    { class: "charts" },
    chart(
      "CPU",
      series((each) => each.cpu),
      (value) => `${number(value)} DMIPS`,
    ),
    chart(
      "RAM",
      series((each) => each.ram),
      bytes,
    ),
    chart("Download", speed("download"), perSecond),
    chart("Upload", speed("upload"), perSecond),
    Object.keys(samples.at(-1).partitions).map((name) =>
      chart(
        `Disk: ${name}`,
        series((each) => each.partitions[name]),
        bytes,
      ),
    ),
  );
}

function alerts(path) {
  const columns = {
    When: (each) => when(each.received_at),
    Kind: (each) => each.tag,
    Item: (each) => each.item,
    Alert: (each) => each.message ?? [each.parameter, each.value, each.state].filter((part) => part != null).join(" "),
  };
  return list(`${path}alerts/`, { what: "alerts", columns, limit: 10, seconds: 5 });
}

function logs(path) {
  const shown = h("div");
  function open(log) {
    const text = (each) =>
      each.content || (each.state === "requested" ? "Waiting for the unit…" : (each.error ?? "It is empty."));
    shown.replaceChildren(
      live(
        () => path + at`logs/${log.id}/`,
        (each) => h("pre", { class: "card", tabindex: 0, "aria-label": "The log" }, text(each)),
      ),
    );
  }
  async function fetchLog() {
    const { items } = await call("GET", path);
    const choice = select({ name: "item" }, [
      ...items.map((each) => [each.codename, each.codename]),
      ["", "The system's journal"],
    ]);
    const request = async (form) => open(await call("POST", `${path}logs/`, { item: form.get("item") || null }));
    await ask("Fetch a log", h("label", null, "Of", choice), "Fetch", request);
  }
  const columns = {
    Asked: (each) => when(each.created_at),
    Of: (each) => each.item ?? "The system",
    State: (each) => [badge(each.state), problem(each.error)],
    Log: (each) => button("Show", async () => open(each)),
  };
  return [
    may("units_create") && h("div", { class: "tools" }, button("Fetch a log", fetchLog)),
    live(
      () => `${path}logs/`,
      ({ items }) => (items.length ? table(items, columns) : empty("No log has been fetched.")),
    ),
    shown,
  ];
}
