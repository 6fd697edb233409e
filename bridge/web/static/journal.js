// What the journal has of one device: its entries, and the figures of its tests.

import { Chart } from "./chart.js";
import { card, h, render } from "./dom.js";
import { count, moment, number } from "./words.js";

const KINDS = { changes: "Changes and warnings", tests: "Tests", logs: "The device's logs", all: "Everything" };
const REPORTS = { "30 days": "?since=30d", "a year": "?since=365d", "all time": "" };
const ORIGINS = { bridge: "through the bridge", other_master: "other master", elsewhere: "elsewhere", replacement: "replacement" };

export function downloads(label, links) {
  return h("span.downloads", label, Object.entries(links).map(([text, path]) => h("a", { href: `page/${path}`, download: "" }, text)));
}

function entryView(entry) {
  const isRaised = entry.kind === "warning" ? entry.new : entry.warning;
  const word = ORIGINS[entry.origin] ?? (entry.kind === "warning" && !isRaised ? "over" : entry.kind);
  return h(
    "div.write.entry",
    h("bdi", entry.message),
    h(isRaised ? "span.badge.warning" : "span.badge", word),
    h("small", `${moment(Date.parse(entry.time) / 1000)} · ${entry.path}`),
  );
}

function driftView(drift) {
  const line = ({ name, held, approved }) => h("small", `${name}: `, h("bdi", held), ", approved is ", h("bdi", approved));
  return h("div.notice.warning.drift", `${count(drift.length, "setting")} not as approved`, drift.slice(0, 20).map(line));
}

export class Journal {
  constructor(path) {
    this.choice = h("select", { "aria-label": "Entries" }, Object.entries(KINDS).map(([value, text]) => h("option", { value }, text)));
    [this.drift, this.body] = [h("div"), h("div.entries")];
    this.element = card("journal", "Journal", this.drift, this.choice, this.body);
    const links = Object.entries(REPORTS).map(([text, query]) => [text, `${path}/report${query}`]);
    this.element.firstChild.append(downloads("Report:", Object.fromEntries(links)));
  }

  get kinds() {
    return this.choice.value;
  }

  update({ entries, drift }) {
    render(this.drift, drift, () => drift.length > 0 && driftView(drift));
    render(this.body, entries.map(({ id }) => id), () => (entries.length ? entries.map(entryView) : h("p.empty", "None.")));
  }
}

const stamp = (stroke) => String(stroke.device_time).replace("T", " ");

/** Its change where there is one, since that needs no unit and can be held against the limit. */
function trend(key, strokes) {
  const figures = strokes.map((stroke) => stroke.figures[key] ?? { value: null });
  const last = figures.at(-1);
  const isRelative = figures.some(({ change }) => (change ?? null) !== null);
  const sample = (figure, place) => {
    if (!isRelative) return figure.unit === last.unit ? figure.value : null;
    return strokes[place].kind === "baseline" ? 0 : (figure.change ?? null);
  };
  const [x, y] = [strokes.map((_, place) => place + 1), figures.map(sample)];
  const step = Math.ceil(x.length / 6);
  const xTicks = Array.from({ length: Math.max(2, Math.ceil((x.length - 1) / step) + 1) }, (_, place) => 1 + place * step);
  const limit = isRelative && figures.findLast((figure) => figure.limit)?.limit;
  const limits = limit ? [limit, ...(y.some((value) => value < -limit / 2) ? [-limit] : [])] : [];
  const lines = [
    ...limits.map((level) => ({ x: [1, xTicks.at(-1)], y: [level, level], kind: "limit" })),
    { x, y, kind: "measured" },
    { x, y, kind: "dots", dotted: true },
    { x, y: y.map((value, place) => (figures[place].beyond ? value : null)), kind: "beyond", dotted: true },
  ];
  const chart = new Chart(104);
  chart.show({ label: `${last.name} over the tests`, lines, xTicks });
  const change = (last.change ?? null) === null ? "" : `${last.change > 0 ? "+" : ""}${number(last.change)} %`;
  const value = last.value === null ? "–" : `${number(last.value, 4)} ${last.unit ?? ""}`;
  const reading = h("span.reading", h(last.beyond ? "span.quality" : "small", change), h("span.value", value));
  const name = h("span", last.name, h("small", isRelative ? " % from the baseline" : ` ${last.unit ?? ""}`));
  return h("figure", h("figcaption", name, reading), chart.element);
}

function testView(strokes) {
  const last = strokes.at(-1);
  const span = `${count(strokes.length, "stroke")}, from ${stamp(strokes[0])} to ${stamp(last)}`;
  return [
    h("p.legend", h("span", span), last.result && h("span", `the last: ${last.result}`), h("span.key.limit", "limit")),
    ...Object.keys(last.figures).map((key) => trend(key, strokes)),
  ];
}

export class ValveHealth {
  constructor() {
    [this.choice, this.body] = [h("select", { "aria-label": "Test" }), h("div")];
    this.element = card("valve-health", "Valve health", this.choice, this.body);
    this.element.hidden = true;
    this.choice.addEventListener("change", () => this.show());
  }

  /** `tests` has, by path, the strokes of each kind, oldest first. */
  update(tests) {
    this.tests = tests;
    const paths = Object.keys(tests);
    const chosen = this.choice.value || (paths.find((path) => tests[path].at(-1).warning) ?? paths[0]);
    const titles = paths.map((path) => tests[path].at(-1).name + (tests[path].at(-1).warning ? " (warning)" : ""));
    render(this.choice, titles, () => paths.map((value, place) => h("option", { value }, titles[place])));
    this.element.hidden = !paths.length;
    if (!paths.length) return;
    this.choice.value = paths.includes(chosen) ? chosen : paths[0];
    this.show();
  }

  show() {
    const strokes = this.tests[this.choice.value];
    render(this.body, [this.choice.value, strokes.length, strokes.at(-1)], () => testView(strokes));
  }
}
