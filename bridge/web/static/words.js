// Values, qualities, times and health, as a person reads them.

import { h, svg } from "./dom.js";

export const HEALTH = {
  failure: "Failure",
  check_function: "Check function",
  off_spec: "Out of specification",
  maintenance: "Maintenance required",
  unknown: "Not known",
  normal: "Normal",
};

const QUALITY = {
  Good: "",
  GoodLocalOverride: "manual",
  Uncertain: "uncertain",
  UncertainLastUsableValue: "overdue",
  UncertainSensorNotAccurate: "poor accuracy",
  UncertainEngineeringUnitsExceeded: "at a limit",
  BadNoCommunication: "no communication",
  BadWaitingForInitialData: "not read yet",
  BadNotReadable: "write-only",
  BadNotSupported: "not supported",
  BadNotFound: "none",
};
const ABSENT = ["BadWaitingForInitialData", "BadNotReadable", "BadNotSupported", "BadNotFound"];

export function symbol(health, label = HEALTH[health]) {
  const attributes = { class: "ne107", role: "img", "aria-label": label, "data-health": health };
  return svg("svg", attributes, svg("title", {}, label), svg("use", { href: `#ne107-${health}` }));
}

export function healthText(device) {
  return device.online ? HEALTH[device.health ?? "unknown"] : device.objection ? "Not used" : "Offline";
}

/** "stale" is a value that was true once; "bad" one that the device itself disowns. */
export function grade(quality) {
  if (quality === "UncertainLastUsableValue" || quality === "BadNoCommunication") return "stale";
  if (ABSENT.includes(quality)) return "absent";
  return quality.startsWith("Bad") ? "bad" : quality === "Good" ? "good" : "doubtful";
}

/** A float has seven digits to give. */
export function number(value, digits = 7) {
  return Number.isInteger(value) ? String(value) : String(Number(value.toPrecision(digits)));
}

export function valueText(value, point = {}) {
  if (value === null || value === undefined) return "–";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value === "object") return Object.entries(value).map(([key, v]) => `${key} = ${valueText(v)}`).join(", ");
  if (typeof value !== "number") return value;
  if (point.options) return point.options[value] ?? `unknown (${value})`;
  return point.type === "bits" ? `0x${value.toString(16).toUpperCase().padStart(2, "0")}` : number(value);
}

export function readingView([value, quality, , unit], point) {
  const note = point?.secret ? "secret" : (QUALITY[quality] ?? quality.replace(/(?<=.)([A-Z])/g, " $1").toLowerCase());
  return h(
    `span.reading.${grade(quality)}`,
    { title: quality },
    note ? h("span.quality", note) : null,
    h("span.value", valueText(value, point), unit && value !== null ? h("span.unit", ` ${unit}`) : null),
  );
}

export function count(total, noun) {
  return `${total.toLocaleString("en")} ${noun}${total === 1 ? "" : "s"}`;
}

/** In the browser's time zone. */
export function moment(seconds) {
  const date = new Date(seconds * 1000);
  return new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19).replace("T", " ");
}

export function age(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit} ago`;
}

export function modelOf({ identity }) {
  const named = [identity.manufacturer, identity.model].filter(Boolean).join(" ");
  return named || (identity.hart_revision ? `HART ${identity.hart_revision} device` : "");
}
