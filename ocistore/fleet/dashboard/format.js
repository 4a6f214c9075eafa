// Numbers, times and states, as people read them.

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });
export const plural = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const named = (items) => items.map((each) => `${each.codename}:${each.version}`).join(", ");

export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, value)) / 3));
  return `${number(value / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  const [size, unit] = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ].find(([size]) => seconds >= size) ?? [1, "s"];
  return `${number(seconds / size)} ${unit}`;
}

export function ago(stamp) {
  const seconds = (Date.now() - new Date(stamp)) / 1000;
  if (Math.abs(seconds) < 60) return "just now";
  const [size, unit] = [
    [86400, "day"],
    [3600, "hour"],
    [60, "minute"],
  ].find(([size]) => Math.abs(seconds) >= size);
  return new Intl.RelativeTimeFormat("en").format(-Math.trunc(seconds / size), unit);
}

const WORDS = {
  STOPED: "stopped",
  SUCCESS: "succeeded",
  FAIL: "failed",
  STARTED: "running",
  WAIT_APPROVAL: "waiting for approval",
  WAIT_START: "waiting to start",
  STATE_VALID: "approved",
  STATE_INVALID: "rejected",
  STATE_WAITING_VALIDATION: "to be decided",
  STATE_PARTIALLY_VALIDATED: "partly approved",
  STATE_WAITING_DEPENDENCIES: "waiting for dependencies",
};
const TONES = {
  good: ["healthy", "succeeded", "approved", "done", "active", "installed", "passed", "provisioned"],
  bad: ["failing", "failed", "rejected", "error", "rolled back"],
  busy: [
    "updating",
    "running",
    "building",
    "uploaded",
    "activating",
    "downloading",
    "downloaded",
    "installing",
    "told",
  ],
  wait: ["paused", "to be decided", "partly approved", "waiting for approval", "waiting for dependencies", "pending"],
};

export const words = (state) => (Object.hasOwn(WORDS, state) ? WORDS[state] : state.toLowerCase().replaceAll("_", " "));
export const tone = (state) => Object.keys(TONES).find((each) => TONES[each].includes(words(state))) ?? "idle";
