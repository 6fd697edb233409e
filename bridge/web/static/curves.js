// The curves that have been read from a device, each against its baseline.

import { Chart } from "./chart.js";
import { card, h, render } from "./dom.js";
import { moment, number } from "./words.js";

const withUnit = ({ name, unit }) => (unit ? `${name} (${unit})` : name);

function fieldText(field) {
  if (!field || field.value === null) return "–";
  const value = typeof field.value === "number" ? number(field.value, 5) : String(field.value).replace(/(?<=\d)T/, " ");
  return field.text ?? (field.unit ? `${value} ${field.unit}` : value);
}

function title(curve, actions) {
  const declared = actions.find(({ action }) => action === curve.action)?.arguments ?? [];
  const words = Object.entries(curve.arguments).map(
    ([key, value]) => declared.find((argument) => argument.key === key)?.options?.[value] ?? String(value),
  );
  const when = curve.header.time ? ` · ${fieldText(curve.header.time)}` : "";
  return `${curve.name.replace(/^Read /, "")} ${words.join(", ")}${curve.is_baseline ? " (baseline)" : ""}${when}`;
}

/** Zeros after the last elapsed time stand for travel that the stroke did not reach. */
function line({ x, values, unit }, kind) {
  const end = unit === "s" ? values.findLastIndex(Boolean) + 1 : values.length;
  return { x: x.values.slice(0, end), y: values.slice(0, end), kind };
}

function plot(series, curve) {
  const base = curve.baseline?.series.find(({ key }) => key === series.key);
  const comparable = base && base.unit === series.unit;
  const chart = new Chart(150);
  const own = line(series, curve.is_baseline ? "baseline" : "measured");
  chart.show({ label: series.name, lines: comparable ? [line(base, "baseline"), own] : [own] });
  const note = base && !comparable ? `; the baseline is in ${base.unit}, and is left out` : "";
  return h("figure", h("figcaption", withUnit(series), h("small", `over ${withUnit(series.x)}${note}`)), chart.element);
}

function headerTable(curve) {
  const columns = curve.baseline ? [curve, curve.baseline] : [curve];
  const row = ([key, { name }]) => h("tr", h("th", name), columns.map(({ header }) => h("td", fieldText(header[key]))));
  const head = curve.baseline && h("tr", h("td"), h("th", "This curve"), h("th", "Baseline"));
  return h("details.header", h("summary", "Recorded with it"), h("table", head, Object.entries(curve.header).map(row)));
}

function view(curve) {
  const baseline = curve.baseline ? `baseline of ${fieldText(curve.baseline.header.time)}` : "baseline";
  return [
    h(
      "p.legend",
      !curve.is_baseline && h("span.key.measured", "this curve"),
      curve.baseline || curve.is_baseline ? h("span.key.baseline", baseline) : h("span", "Its baseline has not been read."),
      h("span", `read ${moment(curve.read_at)}`),
    ),
    ...curve.series.map((series) => plot(series, curve)),
    headerTable(curve),
  ];
}

function howTo(actions, open) {
  const item = ({ action, arguments: list }) =>
    h("li", h("code", action), ` (${list.map(({ key }) => key).join(", ")})`);
  return h(
    "details.how",
    open ? { open: "" } : {},
    h("summary", "How to get a curve"),
    h(
      "p",
      "This page never asks a device for anything. A curve and its baseline appear here once the bridge has collected them, or each has been read with ",
      h("code", "hart-bridge export CONFIG DEVICE ACTION NAME=VALUE"),
      " or by calling the action over OPC UA or MQTT. This device's actions and their arguments:",
    ),
    h("ul", actions.map(item)),
  );
}

export class Curves {
  constructor(actions) {
    this.actions = actions;
    this.body = h("div");
    this.element = card("curves", "Stroke curves", this.body);
    this.element.hidden = !actions.length;
  }

  update(curves) {
    render(this.body, curves.map((curve) => [curve.read_at, curve.baseline?.read_at]), () => {
      if (!curves.length) return [h("p.empty", "No curve has been read from this device."), howTo(this.actions, true)];
      const choice = h("select", { "aria-label": "Curve" }, curves.map((curve) => h("option", title(curve, this.actions))));
      const shown = h("div");
      const show = () => render(shown, choice.selectedIndex, () => view(curves[choice.selectedIndex]));
      choice.addEventListener("change", show);
      show();
      return [choice, shown, howTo(this.actions, false)];
    });
  }
}
