// The uploads, with what has gone wrong with any.

import { at, call, may } from "../api.js";
import { h } from "../dom.js";
import { bytes, named } from "../format.js";
import { list } from "../list.js";
import { badge, button, code, heading, problem, quiet, when } from "../widgets.js";

export function bundles(parameters) {
  const remove = (bundle) => async () => (
    await call("DELETE", at`deployment-bundles/${bundle.id}/`),
    `Deleted ${bundle.file_name}.`
  );
  const columns = {
    Items: (each) => h("strong", null, named(each.items) || each.file_name),
    State: (each) => [
      badge(each.state),
      each.state === "error" ? problem(each.build_info) : h("div", null, quiet(each.build_info)),
    ],
    Size: (each) => h("span", { class: "whole" }, bytes(each.file_size)),
    By: (each) => each.uploaded_by,
    When: (each) => when(each.created_at),
    Action: may("deployment_bundles_create") && ((each) => each.state === "error" && button("Delete", remove(each))),
  };
  const nothing = [
    "Nothing has been uploaded. ",
    code("ocistore fleet upload"),
    " takes an image or a deployment bundle.",
  ];
  return [heading("Bundles"), list("deployment-bundles/", { what: "bundles", columns, nothing, parameters })];
}
