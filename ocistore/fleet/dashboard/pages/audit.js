// The audit log.

import { h } from "../dom.js";
import { sentence } from "../format.js";
import { list } from "../list.js";
import { heading } from "../widgets.js";

export function audit(parameters) {
  const columns = {
    When: (each) =>
      h(
        "time",
        { datetime: each.time },
        new Date(each.time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "medium" }),
      ),
    Who: (each) => each.user,
    Did: (each) => sentence(each.action),
    What: (each) => each.detail,
  };
  return [heading("Audit log"), list("audit/", { what: "entries", columns, parameters, seconds: 5 })];
}
