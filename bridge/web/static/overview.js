// Every loop, with its devices.

import { facts, h, render } from "./dom.js";
import { downloads } from "./journal.js";
import { get } from "./service.js";
import { HEALTH, count, healthText, modelOf, readingView, symbol } from "./words.js";

const SLOWED = 1.15;
const ERRORS = { timeouts: "time-out", checksum_errors: "checksum error" };

export function loopNotes(loop) {
  const slowed = `Overloaded: points with a rate of their own are read ${loop.slowdown.toFixed(1)} times as slowly as asked.`;
  return [
    !loop.up && h("p.notice.alarm", `The link is down: ${loop.fault || "it has not been opened yet"}`),
    loop.up && loop.slowdown > SLOWED && h("p.notice.warning", slowed),
    loop.conflicts > 0 && h("p.notice.warning", `Another master has used our address ${count(loop.conflicts, "time")}.`),
  ];
}

function loopHead(loop) {
  const total = (name) => loop.devices.reduce((sum, device) => sum + device.counters[name], 0).toLocaleString("en");
  const percent = Math.round(100 * loop.load);
  const link = [loop.url, loop.baud && `${loop.baud} baud`, loop.listen_only && "listens only"];
  return facts([
    ["Link", link.filter(Boolean).join(" · ")],
    ["Wire load", h("span.load", h("progress", { max: 100, value: percent, "aria-label": "Wire load" }), `${percent} %`)],
    ["Requests", total("requests")],
    ["Retries", total("retries")],
    ["Time-outs", total("timeouts")],
    ["Garbled", loop.garbled.toLocaleString("en")],
    ["Other master", loop.other_master ? count(loop.other_master, "request") : null],
  ]);
}

function alarmSummary(alarms) {
  if (!alarms.length) return null;
  const [severity, name] = alarms.find(([severity]) => severity === "alarm") ?? alarms[0];
  const all = alarms.map(([, name]) => name).join("\n");
  return h(`span.badge.${severity}`, { title: all }, name, alarms.length > 1 ? ` +${alarms.length - 1}` : null);
}

class DeviceRow {
  constructor(name) {
    const parts = ["state", "who", "what", "main", "alarms", "errors"];
    this.cells = Object.fromEntries(parts.map((part) => [part, h(`span.${part}`)]));
    const attributes = { href: `#/device/${encodeURIComponent(name)}`, "data-device": name };
    this.element = h("a.device", attributes, Object.values(this.cells));
  }

  update(device) {
    const { state, who, what, main, alarms, errors } = this.cells;
    const [health, tag] = [healthText(device), device.identity.long_tag || device.identity.tag];
    const faults = Object.entries(ERRORS).filter(([key]) => device.counters[key]);
    const faultTexts = faults.map(([key, noun]) => count(device.counters[key], noun));
    this.element.classList.toggle("offline", !device.online);
    render(state, health, () => symbol(device.health ?? "unknown", health));
    render(who, health, () => [h("b", device.name), h("small", health)]);
    render(what, [modelOf(device), tag, device.where], () => [
      h("span", modelOf(device) || "Not identified yet"),
      h("small", tag ? [h("bdi.tag", tag), " · "] : null, device.where),
    ]);
    render(main, device.main, () => device.main && [readingView(device.main.reading), h("small", device.main.name)]);
    render(alarms, device.alarms, () => alarmSummary(device.alarms));
    render(errors, faultTexts, () =>
      faultTexts.length ? faultTexts.map((text) => h("small", text)) : h("small.no-errors", "no errors"),
    );
  }
}

class LoopCard {
  constructor(loop) {
    [this.head, this.notes] = [h("div"), h("div")];
    this.rows = loop.devices.map((device) => new DeviceRow(device.name));
    const rows = this.rows.length ? this.rows.map((row) => row.element) : h("p.empty", "No device has been found yet.");
    this.element = h("section.card.loop", h("div.loop-head", h("h2", loop.name), this.head), this.notes, rows);
  }

  update(loop) {
    render(this.head, loop, () => loopHead(loop));
    const unused = loop.devices.filter((device) => device.objection).map((device) => `${device.name} is not used: ${device.objection}`);
    const idle = loop.devices.filter((device) => device.idle_safeguards).map((device) => `${device.name}: ${device.idle_safeguards}`);
    render(this.notes, [loop.up, loop.fault, loop.slowdown, loop.conflicts, unused, idle], () => [
      ...loopNotes(loop),
      ...[...unused, ...idle].map((text) => h("p.notice.alarm", text)),
    ]);
    loop.devices.forEach((device, index) => this.rows[index].update(device));
  }
}

function tally(devices) {
  return Object.entries(HEALTH).map(([health, text]) => {
    const total = devices.filter((device) => (device.health ?? "unknown") === health).length;
    const label = health === "unknown" ? "Offline or not known" : text;
    return h(`div.tile${total ? "" : ".none"}`, symbol(health), h("b", String(total)), h("small", label));
  });
}

export class Overview {
  title = "";

  constructor() {
    [this.tally, this.loops] = [h("div.tally"), h("div.stack")];
    const inventory = downloads("Inventory:", { CSV: "inventory.csv", JSON: "inventory.json" });
    this.element = h("div.stack", this.tally, this.loops, inventory);
  }

  async update() {
    const { gateway, loops } = await get("overview");
    const devices = loops.flatMap((loop) => loop.devices);
    render(this.tally, devices.map((device) => device.health), () => tally(devices));
    render(this.loops, loops.map((loop) => [loop.name, loop.devices.map((device) => device.name)]), () => {
      this.cards = loops.map((loop) => new LoopCard(loop));
      return this.cards.map((card) => card.element);
    });
    loops.forEach((loop, index) => this.cards[index].update(loop));
    return gateway;
  }
}
