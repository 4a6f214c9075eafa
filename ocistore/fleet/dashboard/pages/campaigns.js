// The campaigns, and one campaign's progress.

import { at, call, live, may } from "../api.js";
import { h } from "../dom.js";
import { bytes, duration, named, number, plural, sentence, words } from "../format.js";
import { list } from "../list.js";
import { ask, badge, bar, button, facts, heading, link, problem, quiet, section, table, when } from "../widgets.js";

const OPEN = ["WAIT_APPROVAL", "WAIT_START", "STARTED", "PAUSED"];
const STATES = [
  ["", "Any state"],
  ...[...OPEN, "SUCCESS", "FAIL", "STOPED"].map((each) => [each, sentence(words(each))]),
];

export const strategy = (campaign) => sentence(campaign.strategy_type.toLowerCase().replace("_", "-"));
const outcome = (campaign) => badge(campaign.is_rolled_back ? "rolled back" : campaign.state);

/** A bar of some phases' units. Once a campaign has ended, nothing more comes of those that are left. */
function progress(campaign, phases) {
  const sum = (key) => phases.reduce((total, each) => total + each[key], 0);
  if (!sum("units")) return quiet(campaign.started_at ? "No units" : "Not started");
  const [succeeded, failed] = [sum("succeeded"), sum("failed")];
  const [busy, idle] = campaign.ended_at ? ["undecided", "not told"] : ["updating", "waiting"];
  return bar({ succeeded, failed, [busy]: sum("told") - succeeded - failed, [idle]: sum("units") - sum("told") });
}

export function phases(campaign) {
  if (!campaign.started_at)
    return quiet(campaign.start_date ? ["Its start is ", when(campaign.start_date), "."] : "It has not been started.");
  const state = (phase) => (phase.passed ? "passed" : !phase.has_begun ? "not begun" : words(campaign.state));
  const row = (phase) => [
    h(
      "div",
      null,
      h("strong", null, phase.name),
      h("div", null, quiet(`${plural(phase.units, "unit")}, ${state(phase)}`)),
    ),
    progress(campaign, [phase]),
  ];
  return h("div", { class: "phases" }, campaign.phases.map(row));
}

export function campaigns(parameters) {
  const columns = {
    Campaign: (each) => link(at`campaigns/${each.id}`, each.title),
    State: outcome,
    Strategy: strategy,
    Made: (each) => when(each.created_at),
    Progress: (each) => progress(each, each.phases),
  };
  const found = list("campaigns/", {
    what: "campaigns",
    columns,
    filters: { state: STATES },
    parameters,
    limit: 10,
    seconds: 5,
  });
  return [heading("Campaigns"), h("div", { class: "wide-last" }, found)];
}

export function campaign(id) {
  const columns = {
    Unit: (each) => link(at`units/${each.system_uid}`, each.system_uid),
    Phase: (each) => each.phase,
    Outcome: (each) => [badge(each.outcome), problem(each.error)],
  };
  const filters = {
    outcome: [["", "Any outcome"], ...["succeeded", "failed", "told", "waiting"].map((each) => [each, sentence(each)])],
  };
  const members = list(at`campaigns/${id}/units/`, {
    what: "units",
    columns,
    filters,
    key: (each) => each.system_uid,
    limit: 10,
  });
  return [live(() => at`campaigns/${id}/`, details, 1), section("Units", members)];
}

function details(campaign) {
  const rules = campaign.stop_rules;
  const causes = {
    Units: (each) => h("strong", null, number(each.units)),
    Cause: (each) => [
      sentence(each.cause),
      each.error !== each.cause && h("div", null, quiet(`For example: ${each.error}`)),
    ],
  };
  return [
    heading(
      campaign.title,
      outcome(campaign),
      h("div", { class: "actions" }, may("campaigns_create") && controls(campaign)),
    ),
    h(
      "div",
      null,
      campaign.reason &&
        h("p", { class: `callout ${campaign.state === "FAIL" ? "bad" : "wait"}` }, sentence(campaign.reason)),
    ),
    facts({
      Items: named(campaign.update_items),
      Strategy: strategy(campaign),
      Made: [when(campaign.created_at), ` by ${campaign.created_by}`],
      "Failures allowed": `${number(100 * rules.error_rate)}%`,
      "Healthy for": `${duration(rules.healthy_for)}, within ${duration(rules.timeout)}`,
      "Saved by deltas": bytes(campaign.bytes_saved),
    }),
    section("Phases", h("div", { class: "card padded" }, phases(campaign))),
    campaign.failures.length > 0 &&
      section(
        "Failures by cause",
        h(
          "div",
          { class: "wide-last" },
          table(campaign.failures, causes, (each) => each.cause),
        ),
      ),
  ];
}

function controls({ id, title, state, started_at: hasStarted }) {
  const move = async (to, done) => (await call("PATCH", at`campaigns/${id}/`, { state: to }), `${done} ${title}.`);
  function stop() {
    const back = h(
      "label",
      { class: "choice" },
      h("input", { type: "checkbox", name: "back" }),
      "Return its units to their previous versions",
    );
    const content = [h("p", null, "It cannot be resumed afterwards."), hasStarted && back];
    return ask(
      `Stop ${title}?`,
      content,
      "Stop the campaign",
      (data) => move(data.has("back") ? "FAIL" : "STOPED", "Stopped"),
      "danger",
    );
  }
  const steps = {
    STARTED: ["Pause", "PAUSED", "Paused"],
    PAUSED: ["Resume", "STARTED", "Resumed"],
    WAIT_START: ["Start", "STARTED", "Started"],
  };
  const [verb, to, done] = steps[state] ?? [];
  return [
    verb && button(verb, () => move(to, done), { "data-key": "step" }),
    OPEN.includes(state) && button("Stop", stop),
  ];
}
