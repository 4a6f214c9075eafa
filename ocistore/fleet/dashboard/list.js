// One of the API's lists, with its search, its filters and its pages.

import { live, query } from "./api.js";
import { h } from "./dom.js";
import { number } from "./format.js";
import { empty, select, table } from "./widgets.js";

/**
 * `filters` has the options of each query parameter that the user can choose.
 * A list that is a page's own gets that page's `parameters`, and keeps them in the address.
 */
export function list(path, { what, columns, nothing, key, filters = {}, parameters, limit = 25, seconds }) {
  const state = { ...parameters, offset: Math.max(0, Number.parseInt(parameters?.offset) || 0) };
  let typing;

  function change(values) {
    Object.assign(state, { offset: 0 }, values);
    if (parameters && found.isConnected) history.replaceState(null, "", location.hash.split("?")[0] + query(state));
    found.refresh();
  }

  function pager({ total, offset, items }) {
    const step = (text, to, isPossible) =>
      h(
        "button",
        { type: "button", "aria-disabled": String(!isPossible), onclick: () => isPossible && change({ offset: to }) },
        text,
      );
    return h(
      "div",
      { class: "pager" },
      h("span", null, `${number(offset + 1)}–${number(offset + items.length)} of ${number(total)}`),
      total > limit && [
        step("Previous", Math.max(0, offset - limit), offset > 0),
        step("Next", offset + limit, offset + limit < total),
      ],
    );
  }

  function render(page) {
    if (page.items.length) return [table(page.items, columns, key), pager(page)];
    if (page.total) change({});
    return empty(Object.values(state).some(Boolean) ? `No ${what} match.` : (nothing ?? `There are no ${what}.`));
  }

  function oninput({ target }) {
    clearTimeout(typing);
    typing = setTimeout(() => change({ search: target.value.trim() }), 200);
  }

  const found = live(() => path + query({ ...state, limit }), render, seconds);
  const label = `Search ${what}`;
  const search = h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    maxlength: 300,
    value: state.search,
    oninput,
  });
  const choices = Object.entries(filters).map(([name, options]) =>
    select(
      { "aria-label": `Filter by ${name}`, onchange: ({ target }) => change({ [name]: target.value }) },
      options,
      state[name],
    ),
  );
  return h("div", null, h("div", { class: "tools", role: "search" }, search, choices), found);
}
