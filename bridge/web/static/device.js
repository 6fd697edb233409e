// One device's page.

import { Curves } from "./curves.js";
import { card, facts, h, render } from "./dom.js";
import { Journal, ValveHealth } from "./journal.js";
import { loopNotes } from "./overview.js";
import { Alarms, Points } from "./points.js";
import { Refused, get } from "./service.js";
import { Trend } from "./trend.js";
import { healthText, modelOf, moment, symbol, valueText } from "./words.js";

function heading(device) {
  const { identity } = device;
  const own = (text) => text && h("bdi.tag", text);
  return [
    h("div.name", symbol(device.health ?? "unknown", healthText(device)), h("div", h("h1", device.name), h("span.health", healthText(device)))),
    facts([
      ["Model", modelOf(device)],
      ["Tag", own(identity.tag)],
      ["Long tag", own(identity.long_tag)],
      ["Descriptor", own(identity.descriptor)],
      ["Found at", `${device.loop}, ${device.where}`],
      ["Profile", identity.profile],
      ["Access", device.writable ? "writable" : "read-only"],
    ]),
  ];
}

function writeView(write, point) {
  const { status, path } = write;
  const change = point && write.old !== null ? `${valueText(write.old, point)} → ` : "";
  const done = status?.startsWith("Good") && !write.message;
  const kind = done ? "done" : status?.startsWith("Bad") ? "alarm" : "warning";
  const times = write.repeats ? `, ${write.repeats} more times` : "";
  return h(
    "div.write",
    h("span", h("b", path.replace(/^actions\//, "")), " ", change, write.new === null ? "" : valueText(write.new, point)),
    h(`span.badge.${kind}`, status ?? "No outcome recorded"),
    h("small", `${moment(write.time)} · `, h("bdi", String(write.user)), ` over ${write.face}`, times),
    write.message ? h("small", String(write.message)) : null,
  );
}

export class DeviceView {
  constructor(name) {
    this.title = name;
    this.path = `devices/${encodeURIComponent(name)}`;
    [this.head, this.notes, this.writes, this.body] = [h("div.device-head"), h("div"), h("div"), h("div.stack")];
    this.element = h("div.stack", h("a.back", { href: "#/" }, "‹ All devices"), this.body);
  }

  async update() {
    try {
      return await this.refresh();
    } catch (error) {
      if (!(error instanceof Refused && error.status === 404)) throw error;
      this.layout = null;
      this.body.replaceChildren(h("section.card", h("p.empty", `There is no device named “${this.title}”.`)));
      return (await get("overview")).gateway;
    }
  }

  async refresh() {
    const [state, trend] = await Promise.all([get(this.path), get(`${this.path}/trend`)]);
    if (state.layout !== this.layout) this.build(await get(`${this.path}/catalogue`));
    if (state.layout !== this.layout) return state.gateway; // it has changed again; the next round will fit
    const { device, loop, writes } = state;
    const lookUp = (path) => {
      const index = this.indexes.get(path);
      return index === undefined ? null : { point: this.catalogue[index], reading: state.readings[index] };
    };
    render(this.head, { ...device, main: null, counters: null, alarms: null }, () => heading(device));
    const absence = device.objection ? `Not used: ${device.objection}` : "The device does not answer. Its values are the last that it gave.";
    render(this.notes, [device.online, device.objection, device.idle_safeguards, loop.up, loop.fault, loop.slowdown, loop.conflicts], () => [
      ...loopNotes(loop),
      loop.up && !device.online && h("p.notice.alarm", absence),
      Boolean(device.idle_safeguards) && h("p.notice.alarm", device.idle_safeguards),
    ]);
    render(this.writes, writes, () =>
      writes.length ? writes.map((write) => writeView(write, lookUp(write.path)?.point)) : h("p.empty", "None."),
    );
    this.alarms.update(state);
    this.points.update(state);
    this.trend.update(trend, lookUp);
    this.followCurves(state);
    this.followJournal(state, lookUp);
    return state.gateway;
  }

  build({ layout, points, curve_actions }) {
    const search = this.points?.search.value ?? "";
    [this.layout, this.catalogue, this.curvesAsked, this.journalAsked] = [layout, points, null, null];
    this.indexes = new Map(points.map((point, index) => [point.path, index]));
    [this.alarms, this.points, this.trend] = [new Alarms(points), new Points(points), new Trend()];
    this.curves = new Curves(curve_actions);
    [this.journal, this.health] = [new Journal(this.path), new ValveHealth()];
    this.points.search.value = search;
    this.body.replaceChildren(
      h("section.card", this.head, this.notes),
      h(
        "div.columns",
        h("div.stack", this.alarms.element, this.journal.element, this.points.element),
        h("div.stack", this.trend.element, this.health.element, this.curves.element, card("writes", "Recent writes", this.writes)),
      ),
    );
  }

  /** Curves come from the disk, so live values do not wait for them. Every upload shows among the writes. */
  followCurves({ writes, device, journal_version }) {
    const { curves } = this;
    const upload = writes.find(({ path }) => curves.actions.some(({ action }) => path === `actions/${action}`));
    const reason = [upload?.time, device.identity.long_address, journal_version].join();
    if (!curves.actions.length || reason === this.curvesAsked) return;
    this.curvesAsked = reason;
    get(`${this.path}/curves`).then(
      (answer) => curves.update(answer.curves),
      () => (this.curvesAsked = null),
    );
  }

  followJournal({ gateway, device, journal_version }, lookUp) {
    const { journal, health } = this;
    journal.element.hidden = !gateway.journal;
    const differences = lookUp("settings/differences")?.reading[0];
    const reason = [journal_version, journal.kinds, differences, device.online, device.identity.long_address].join();
    if (!gateway.journal || reason === this.journalAsked) return;
    this.journalAsked = reason;
    Promise.all([get(`${this.path}/journal?kinds=${journal.kinds}`), get(`${this.path}/tests`)]).then(
      ([entries, { tests }]) => (journal.update(entries), health.update(tests)),
      () => (this.journalAsked = null),
    );
  }
}
