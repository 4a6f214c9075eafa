// Calling the API, and showing what it answers for as long as that is on the page.

import { h, update } from "./dom.js";

const REFRESH = "refresh";

export const user = { name: "", role: "", permissions: [] };
export const may = (permission) => user.permissions.includes(permission);

/** A path, as a tagged template: each value in it stays one part. */
export const at = (texts, ...values) => String.raw(texts, ...values.map(encodeURIComponent));

export function query(values) {
  const text = new URLSearchParams(Object.entries(values).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

export async function call(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-Requested-With": "dashboard" };
  const response = await fetch(`/api/v11/${path}`, { method, headers, body: body && JSON.stringify(body) }).catch(
    () => {
      throw new Error("the server cannot be reached");
    },
  );
  const answer = await response.json().catch(() => null);
  if (response.status === 401) dispatchEvent(new Event("signedout"));
  if (response.ok) return answer;
  const { status } = response;
  throw Object.assign(new Error(answer?.message ?? `the server answers ${status}`), { status });
}

/** An element that shows what `path()` answers, again and again. Its `refresh()` asks at once. */
export function live(path, render, seconds = 2) {
  const [element, problem, content] = [h("div"), h("div", { role: "alert" }), h("div")];
  let timer, latest;
  async function load() {
    clearTimeout(timer);
    const mine = (latest = {});
    try {
      const answer = await call("GET", path());
      if (mine !== latest) return;
      update(content, render(answer));
      update(problem);
    } catch (error) {
      if (mine !== latest) return;
      const note = content.hasChildNodes() ? "This may be out of date" : "This cannot be shown";
      update(problem, h("p", { class: "callout bad" }, `${note}: ${error.message}.`));
    }
    timer = setTimeout(again, 1000 * seconds);
  }
  function again() {
    if (!element.isConnected) removeEventListener(REFRESH, again);
    else if (document.hidden) timer = setTimeout(again, 1000);
    else load();
  }
  addEventListener(REFRESH, again);
  element.append(problem, content);
  load();
  return Object.assign(element, { refresh: load });
}

export const refreshAll = () => dispatchEvent(new Event(REFRESH));
