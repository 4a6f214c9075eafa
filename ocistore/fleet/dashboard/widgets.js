// The small parts that the pages share.

import { refreshAll } from "./api.js";
import { h, update } from "./dom.js";
import { ago, number, sentence, tone, words } from "./format.js";

export const badge = (state) => h("span", { class: `badge ${tone(state)}` }, sentence(words(state)));
export const link = (path, ...children) => h("a", { href: `#/${path}` }, children);
export const quiet = (...children) => h("span", { class: "quiet" }, children);
export const empty = (...children) => h("p", { class: "empty" }, children);
export const code = (text) => h("code", null, text);
export const problem = (text) => (text ? h("div", { class: "problem" }, text) : null);
export const section = (title, ...children) => h("section", null, h("h2", null, title), children);

export function when(stamp) {
  return stamp ? h("time", { datetime: stamp, title: new Date(stamp).toLocaleString() }, ago(stamp)) : quiet("never");
}

export function heading(title, ...beside) {
  document.title = `${title} · ocistore fleet`;
  return h("div", { class: "heading" }, h("h1", null, title), beside);
}

export function facts(entries) {
  const shown = Object.entries(entries).filter(([, value]) => value);
  return h(
    "dl",
    { class: "facts card" },
    shown.map(([name, value]) => h("div", null, h("dt", null, name), h("dd", null, value))),
  );
}

/** A bar of counts by their states. Its figures are also given in words, so that colour is never all. */
export function bar(counts, share = 1) {
  const parts = Object.entries(counts).filter(([, count]) => count > 0);
  const fill = parts.map(([state, count]) => h("span", { class: tone(state), style: { flexGrow: count } }));
  const keys = parts.map(([state, count]) => h("span", { class: `key ${tone(state)}` }, `${number(count)} ${state}`));
  return h(
    "div",
    { class: "meter" },
    h("div", { class: "bar", "aria-hidden": "true", style: { width: `${Math.max(1, 100 * share)}%` } }, fill),
    h("div", { class: "keys" }, keys),
  );
}

/** `columns` has what gives each cell, by its head. On a phone each row becomes a card, with the heads inside it. */
export function table(rows, columns, key = (row) => row.id) {
  const cells = Object.entries(columns).filter(([, cell]) => cell);
  const line = (row) => cells.map(([head, cell]) => h("td", { "data-label": head }, h("div", null, cell(row))));
  return h(
    "table",
    { class: "card" },
    h(
      "thead",
      null,
      h(
        "tr",
        null,
        cells.map(([head]) => h("th", { scope: "col" }, head)),
      ),
    ),
    h(
      "tbody",
      null,
      rows.map((row) => h("tr", { "data-key": key(row) }, line(row))),
    ),
  );
}

let noticeTimer, isActing;

/** Do what the user has asked for, and say what has come of it. `work` returns the words for that, if there are any. */
export async function act(work) {
  if (isActing) return;
  isActing = true;
  const [text, kind] = await work().then(
    (text) => [text, "good"],
    (error) => [`${sentence(error.message)}.`, "bad"],
  );
  isActing = false;
  const notice = document.getElementById("notice");
  update(notice, text ? h("p", { class: `callout ${kind}` }, text) : null);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => update(notice), kind === "bad" ? 15000 : 5000);
  refreshAll();
}

export function button(text, work, attributes) {
  return h("button", { type: "button", "data-key": text, onclick: () => act(work), ...attributes }, text);
}

/** Ask in a dialog. `submit` gets its form's data; if that fails, the dialog stays open. Resolves to what that returns. */
export function ask(title, content, verb, submit, kind = "primary") {
  return new Promise((resolve) => {
    const failure = h("div", { role: "alert" });
    const go = h("button", { class: kind }, verb);
    const cancel = h(
      "button",
      { type: "button", autofocus: kind === "danger", onclick: () => dialog.close() },
      "Cancel",
    );
    async function onsubmit(event) {
      event.preventDefault();
      go.disabled = true;
      try {
        resolve(await submit(new FormData(event.target)));
        dialog.close();
      } catch (error) {
        update(failure, h("p", { class: "callout bad" }, `${sentence(error.message)}.`));
        go.disabled = false;
      }
    }
    const form = h(
      "form",
      { onsubmit },
      h("h2", null, title),
      content,
      failure,
      h("div", { class: "actions" }, cancel, go),
    );
    const dialog = h("dialog", { "aria-label": title, onclose: () => (dialog.remove(), resolve()) }, form);
    document.body.append(dialog);
    dialog.showModal();
  });
}

/** `options` are pairs of a value and its words. */
export function select(attributes, options, chosen) {
  return h(
    "select",
    attributes,
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
}
