// A line chart of one figure over time.

import { h } from "./dom.js";

const GAP = 5; // A pause of this many usual steps is one in which the unit was away, and breaks the line.

/** `points` are pairs of a time in milliseconds and a value, the oldest first. `show` gives a value's words. */
export function chart(title, points, show) {
  if (!points.length) return null;
  const [first, last, peak] = [points[0][0], points.at(-1)[0], Math.max(...points.map(([, value]) => value))];
  const step = (last - first) / points.length;
  const runs = [];
  points.forEach(([time, value], index) => {
    if (!index || time - points[index - 1][0] > Math.max(GAP * step, 2000)) runs.push([]);
    runs.at(-1).push([(100 * (time - first)) / (last - first || 1), 100 - (92 * value) / (peak || 1)]);
  });
  const line = (run) => `M${run.join("L")}h0`;
  const area = (run) => `${line(run)}V100H${run[0][0]}Z`;
  const clock = (time) => new Date(time).toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit" });
  const now = show(points.at(-1)[1]);
  return h(
    "figure",
    { class: "chart card" },
    h("figcaption", null, h("span", null, title), h("strong", null, now)),
    h(
      "svg",
      {
        viewBox: "0 0 100 100",
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": `${title}: ${now}, at most ${show(peak)}`,
      },
      h("path", { class: "area", d: runs.map(area).join("") }),
      h("path", { class: "line", d: runs.map(line).join("") }),
    ),
    h(
      "div",
      { class: "axis" },
      [clock(first), `peak ${show(peak)}`, clock(last)].map((text) => h("span", null, text)),
    ),
  );
}
