// The verification batches: approving, rejecting, and starting a campaign.

import { at, call, may } from "../api.js";
import { h, update } from "../dom.js";
import { named, sentence, words } from "../format.js";
import { list } from "../list.js";
import { ask, badge, button, heading, quiet, select, when } from "../widgets.js";

const STATES = ["WAITING_VALIDATION", "PARTIALLY_VALIDATED", "WAITING_DEPENDENCIES", "VALID", "INVALID"].map(
  (each) => `STATE_${each}`,
);
const STRATEGIES = [
  ["CANARY", "Canary: a few units first"],
  ["BLUE_GREEN", "Blue-green: half, then half"],
  ["ROLLOUT", "Rollout: one set after the other"],
];

export function batches(parameters) {
  const columns = {
    Items: (batch) => [h("strong", null, named(batch.update_items)), h("div", null, quiet(when(batch.created_at)))],
    State: (batch) => badge(batch.state),
    Architectures: (batch) =>
      batch.waits_for.length ? batch.waits_for.join("; ") : batch.approval_states.map((each) => approval(batch, each)),
    Action: may("campaigns_create") && ((batch) => batch.state === "STATE_VALID" && rollOutButton(batch)),
  };
  const filters = { state: [["", "Any state"], ...STATES.map((each) => [each, sentence(words(each))])] };
  return [heading("Batches"), list("verification-batch/", { what: "batches", columns, filters, parameters })];
}

function approval(batch, { architecture, is_approved: verdict, username }) {
  const what = `${named(batch.update_items)} for ${architecture}`;
  function decision(verb, done, value) {
    const work = async () => (
      await call("PATCH", at`verification-batch/${batch.id}/`, [{ architecture, is_approved: value }]),
      `${done} ${what}.`
    );
    const isSo = verdict === value;
    return button(verb, isSo ? async () => "" : work, {
      "aria-label": `${verb} ${what}`,
      "aria-disabled": String(isSo),
    });
  }
  return h(
    "div",
    { class: "approval" },
    h(
      "span",
      null,
      h("strong", null, architecture),
      " ",
      quiet(verdict === null ? "undecided" : `${verdict ? "approved" : "rejected"} by ${username}`),
    ),
    may("verification_batch_approval") &&
      h("span", { class: "actions" }, decision("Approve", "Approved", true), decision("Reject", "Rejected", false)),
  );
}

function rollOutButton(batch) {
  return button("Roll out", () => rollOut(batch), {
    class: "primary",
    "aria-label": `Roll out ${named(batch.update_items)}`,
  });
}

/** A campaign for no unit would succeed at once, and assigning afterwards would reach all units with no canary. */
async function requireAssigned({ update_items: items }) {
  const assigned = (await call("GET", "subjects/?limit=1000")).items.flatMap((each) =>
    each.services.map(({ id }) => id),
  );
  const service = items.find((each) => each.type === "service");
  if (service && !items.some((each) => each.type === "component" || assigned.includes(each.identity_id))) {
    throw new Error(
      `no subject has ${service.codename}; first run, say: ocistore fleet assign ${service.codename} all`,
    );
  }
}

async function rollOut(batch) {
  await requireAssigned(batch);
  const sets = (await call("GET", "unit-sets/?limit=1000")).items;
  const field = (text, name, value, attributes) =>
    h("label", null, text, h("input", { name, value, required: true, ...attributes }));
  const percent = (min) => ({ type: "number", min, max: 100, step: "any" });
  // A rollout takes its sets in the order in which they were ticked, and `all` has whatever is left.
  const ticked = new Set(sets.filter((set) => set.title === "all"));
  const ordered = () => [...ticked].sort((one, other) => (one.title === "all") - (other.title === "all"));
  const order = h("p", { class: "quiet", role: "status" });
  const strategy = select({ name: "strategy", onchange: () => tick() }, STRATEGIES);
  function tick(set) {
    if (set && !ticked.delete(set)) ticked.add(set);
    const titles = ordered().map((each) => each.title);
    update(order, strategy.value === "ROLLOUT" && `In the order of ticking: ${titles.join(", then ")}`);
  }
  const box = (set) =>
    h(
      "label",
      { class: "choice" },
      h("input", { type: "checkbox", checked: ticked.has(set), onchange: () => tick(set) }),
      set.title,
      quiet(set.units_count),
    );
  const form = [
    h("label", null, "Strategy", strategy),
    h("fieldset", null, h("legend", null, "Unit sets"), sets.map(box)),
    order,
    h(
      "div",
      { class: "fields" },
      field("Canary's share, %", "share", 30, percent(0.01)),
      field("Failures allowed, %", "errors", 10, percent(0)),
      field("Healthy for", "healthy", "5m"),
      field("Timeout", "timeout", "1h"),
    ),
  ];
  async function start(data) {
    if (!ticked.size) throw new Error("choose at least one unit set");
    const campaign = await call("POST", "campaigns/", {
      validation_batch_id: batch.id,
      strategy_type: data.get("strategy"),
      unit_sets: ordered().map((set) => set.id),
      canary_share: data.get("share") / 100,
      start_date: new Date(0), // Any time that has passed means now, whatever this machine's clock says.
      stop_rules: {
        error_rate: data.get("errors") / 100,
        healthy_for: data.get("healthy"),
        timeout: data.get("timeout"),
      },
    });
    location.hash = at`#/campaigns/${campaign.id}`;
  }
  await ask(`Roll out ${named(batch.update_items)}`, form, "Start the campaign", start);
}
