// Chooses the view, keeps it current, and says so when it is not.

import { DeviceView } from "./device.js";
import { h, render, setText } from "./dom.js";
import { Overview } from "./overview.js";
import { Refused } from "./service.js";
import { count, moment } from "./words.js";

const POLL_MS = 1000;
const LOST_MS = 4000;

const element = (id) => document.getElementById(id);
let view;
let gateway = null;
let heardAt = Date.now();
let failure = null;

function route() {
  const named = location.hash.match(/^#\/device\/(.+)/);
  try {
    view = named ? new DeviceView(decodeURIComponent(named[1])) : new Overview();
  } catch (error) {
    if (!(error instanceof URIError)) throw error;
    view = new Overview();
  }
  document.querySelector("main").replaceChildren(view.element);
  scrollTo(0, 0);
  follow(view);
}

async function follow(mine) {
  while (view === mine) {
    const askedAt = Date.now();
    try {
      const state = await mine.update();
      if (gateway && state.version !== gateway.version) location.reload();
      // The answer is as old as the question, if the browser has slept in between.
      [gateway, heardAt, failure] = [state, askedAt, null];
    } catch (error) {
      failure = error;
      console.warn(error);
    }
    showState();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

function trouble(lost) {
  if (lost) {
    const what = failure instanceof Refused && failure.status === 401 ? "The login was refused" : "No connection to the bridge";
    return gateway ? `${what}. What you see is from ${moment(heardAt / 1000)} and is not current.` : `${what}.`;
  }
  if (gateway && !gateway.turning) return "A loop has hung, and its values are not current. See the bridge's log.";
  if (!gateway?.audit_fault) return "";
  return `The audit trail cannot be written (${gateway.audit_fault}). All commands but ESD and Stop are refused.`;
}

function faceChips({ opcua, mqtt }) {
  const chips = opcua ? [["", `OPC UA: ${count(opcua.sessions ?? 0, "session")}`]] : [];
  for (const [name, connected] of [["MQTT", mqtt?.connected], ["Sparkplug", mqtt?.sparkplug_connected]]) {
    if (connected !== undefined) chips.push(connected ? ["", `${name}: connected`] : [".down", `${name}: no broker`]);
  }
  return chips;
}

function showState() {
  const lost = failure !== null || Date.now() - heardAt > LOST_MS;
  const message = trouble(lost);
  document.body.classList.toggle("lost", lost || gateway?.turning === false);
  element("banner").hidden = !message;
  setText(element("banner"), message);
  setText(element("pulse"), lost ? "Not live" : gateway ? "Live" : "Connecting");
  document.title = [lost && "Not live", view.title, gateway?.name, "hart-bridge"].filter(Boolean).join(" · ");
  if (!gateway) return;
  setText(element("gateway"), gateway.name);
  setText(element("version"), gateway.version);
  const chips = faceChips(gateway.faces);
  render(element("faces"), chips, () => chips.map(([kind, text]) => h(`span.face${kind}`, text)));
}

addEventListener("hashchange", route);
document.addEventListener("visibilitychange", showState);
setInterval(showState, 500);
route();
