// Which page an address shows, and the frame around it.

import { call, may, user } from "./api.js";
import { h, update } from "./dom.js";
import { sentence } from "./format.js";
import { audit } from "./pages/audit.js";
import { batches } from "./pages/batches.js";
import { bundles } from "./pages/bundles.js";
import { campaign, campaigns } from "./pages/campaigns.js";
import { overview } from "./pages/overview.js";
import { unit } from "./pages/unit.js";
import { units } from "./pages/units.js";
import { button, code, empty, heading, quiet } from "./widgets.js";

const SECTIONS = [
  { path: "", title: "Overview", needs: "units_list", all: overview },
  { path: "units", title: "Units", needs: "units_list", all: units, one: unit },
  { path: "bundles", title: "Bundles", needs: "deployment_bundles_list", all: bundles },
  { path: "batches", title: "Batches", needs: "verification_batch_list", all: batches },
  { path: "campaigns", title: "Campaigns", needs: "campaigns_list", all: campaigns, one: campaign },
  { path: "audit", title: "Audit log", needs: "units_list", all: audit },
];
const [main, nav, account] = ["main", "nav", "#account"].map((each) => document.querySelector(each));

function show() {
  if (!user.name) return signedOut();
  const address = new URL(location.hash.slice(1) || "/", location.origin);
  const [, path, key] = address.pathname.split("/");
  const allowed = SECTIONS.filter((each) => may(each.needs));
  const current = allowed.find((each) => each.path === path);
  if (!current) return location.replace(`#/${allowed[0].path}`);
  const entry = (each) => h("a", { href: `#/${each.path}`, "aria-current": each === current && "page" }, each.title);
  update(nav, allowed.map(entry));
  const page =
    key && current.one ? current.one(decodeURIComponent(key)) : current.all(Object.fromEntries(address.searchParams));
  main.replaceChildren(h("div", null, page));
}

function signedOut(
  why = location.hash === "#/expired" ? "That link has been used, or is more than five minutes old. " : "",
) {
  user.name = "";
  update(nav);
  update(account);
  main.replaceChildren(
    heading("Sign in"),
    empty(why, "Run ", code("ocistore fleet login"), " and open the link that it prints."),
  );
}

async function signOut() {
  await call("DELETE", "logins/");
  signedOut("You have signed out. ");
}

document.getElementById("skip").onclick = () => main.focus();
addEventListener("signedout", () => signedOut());
addEventListener("hashchange", () => {
  document.querySelector("dialog")?.close();
  show();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});

async function begin() {
  try {
    const me = await call("GET", "users/me/");
    Object.assign(user, { name: me.username, role: me.role, permissions: me.effective_permissions });
  } catch (error) {
    if (error.status === 401) return; // That has been shown.
    main.replaceChildren(heading("Waiting"), empty(`${sentence(error.message)}. This page goes on trying.`));
    return setTimeout(begin, 3000);
  }
  const who = user.name === user.role ? user.name : `${user.name}, ${user.role}`;
  update(account, quiet(who), button("Sign out", signOut));
  show();
}

begin();
