// The frame of the page: its views, its time range, and the loop that keeps the open view up to date.

import { Refusal, all, call, useToken } from "./api.js";
import { forget } from "./charts.js";
import { card, h, note, show, valuesOf } from "./dom.js";
import { count, counted, duration, moment, size } from "./format.js";
import { machinesOf } from "./machines.js";
import { change, href, params, range, viewName } from "./place.js";
import { cost } from "./views/cost.js";
import { alerts, anomalies } from "./views/events.js";
import { explore } from "./views/explore.js";
import { flows } from "./views/flows.js";
import { host } from "./views/host.js";
import { map } from "./views/map.js";
import { matrix } from "./views/matrix.js";
import { search } from "./views/search.js";
import { sizes } from "./views/sizes.js";
import { switches } from "./views/switches.js";
import { tasks } from "./views/tasks.js";

/** @import {Network, Status, Switch, Traffic, View} from "./api.js" */

/** The views that the header lists. */
const LISTED = { explore, map, flows, matrix, sizes, alerts, anomalies, switches, tasks, cost };
/** @type {Map<string, View>} */
const VIEWS = new Map(Object.entries({ ...LISTED, host, search }));

/** The views that are never put together from several machines. */
const OF_ONE = ["flows", "matrix", "sizes", "tasks", "cost"];

/** @param {string} selector */
const find = (selector) => /** @type {HTMLInputElement} */ (document.querySelector(selector));
/** @param {string} name */
const titleOf = (name) => name[0].toUpperCase() + name.slice(1);
const main = find("main");

/** What is open: its address, and the function that refreshes it. */
let open = { key: "", refresh: /** @type {ReturnType<View>} */ (async () => {}) };
let known = { switches: /** @type {Switch[]} */ ([]), until: -1 };
let timer = 0;
let turn = 0;

/** @param {Status} status */
function howToAttach({ mode, listen }) {
  const target = `tcp:${(listen ?? "127.0.0.1:6654").replace("0.0.0.0", location.hostname)}`;
  const service = `ovs-vsctl -- --id=@c create controller 'target="${target}"' type=service connection_mode=out-of-band \\
          -- add bridge br0 controller @c`;
  return card(
    "No switch is attached yet",
    mode !== "controller" && h("p", {}, "For this machine's Open vSwitch, start CeMon with --ovs."),
    h("p", {}, "Run this on the switch's host, with the name of your bridge for br0:"),
    h("pre", {}, mode === "controller" ? `ovs-vsctl set-controller br0 ${target}` : service),
    note(
      mode === "controller"
        ? "CeMon will then route its traffic."
        : "CeMon only reads, and your controller stays in charge.",
    ),
  );
}

/** The switches. Those of many machines are a long list that seldom changes, so it is fetched only now and then. */
async function currentSwitches() {
  if (performance.now() > known.until) {
    /** @type {Switch[]} */
    const switches = await all("switches");
    known = { switches, until: performance.now() + (switches[0]?.instance ? switches.length * 10 : 0) };
  }
  return known.switches;
}

/** The switches' names. One that several machines have gets its machine's before it. @param {Switch[]} switches */
function namesOf(switches) {
  /** @type {Map<string?, number>} */
  const uses = new Map();
  switches.forEach(({ name }) => uses.set(name, (uses.get(name) ?? 0) + 1));
  const isShared = (/** @type {Switch} */ { name, instance }) => name && instance && uses.get(name) !== 1;
  return new Map(switches.map((it) => [it.dpid, isShared(it) ? `${it.instance}/${it.name}` : it.name]));
}

/** Fills the choice of a machine, which only a cluster of several has. @param {Network} network */
function offerMachines(network) {
  const [select, chosen] = [find("#machine"), params().machine ?? ""];
  const names = [...new Set(["", ...machinesOf(network), chosen])];
  /** @type {HTMLElement} */ (select.parentElement).hidden = names.length < 2;
  if (select.dataset.names !== JSON.stringify(names)) {
    select.replaceChildren(...names.map((name) => h("option", { value: name }, name || "All")));
    select.dataset.names = JSON.stringify(names);
  }
  if (document.activeElement !== select) select.value = chosen;
}

/** @returns {Promise<Network>} */
async function survey() {
  /** @type {[Status, Switch[]]} */
  const [status, switches] = await Promise.all([call("status"), currentSwitches()]);
  const [names, machines] = [namesOf(switches), new Map(switches.map((it) => [it.dpid, it.instance]))];
  const { on_disk, bytes } = status.history;
  show(
    find("footer"),
    `CeMon ${status.version}, as ${status.mode}. ${switches.filter((it) => it.connected).length} of ${switches.length} switches `,
    `connected, ${counted(status.active_flows, "flow", "flows")}, polled every ${duration(status.interval)}. `,
    status.sources.cache?.read
      ? `The flow cache has ${counted(status.sources.cache.entries ?? 0, "entry", "entries")}. `
      : "",
    status.cluster ? `This is ${status.cluster.instance}, one of ${status.cluster.instances.length} instances. ` : "",
    `History: ${size(bytes)} ${on_disk ? "on disk" : "in memory only"}. As of ${moment(status.now)}.`,
  );
  return {
    status,
    switches,
    name: (dpid) => names.get(dpid) ?? `0x${dpid.replace(/^0+(?=.)/, "")}`,
    machine: (dpid) => machines.get(dpid),
  };
}

/** Opens the view of the address, unless it is open. A field that had the focus gets it back. @param {Network} network */
function mount({ status, switches }) {
  const isEmpty = !switches.length && !status.cluster?.divided && viewName() === "map";
  const key = isEmpty ? "empty" : location.hash || "#";
  if (key === open.key) return;
  const [hadFocus, field] = [main.contains(document.activeElement), document.activeElement?.getAttribute("name")];
  forget(main);
  main.replaceChildren(...(isEmpty ? [howToAttach(status)] : []));
  open = { key, refresh: isEmpty ? async () => {} : (VIEWS.get(viewName()) ?? map)(main) };
  /** @type {HTMLElement?} */
  const next = main.querySelector(field ? `[name="${field}"]` : "[data-start]");
  if (hadFocus) next?.focus({ preventScroll: true });
}

/** Without an address the page opens at Explore if there is traffic. Once it has shown the map, it stays there. */
async function opensExplore() {
  if (location.hash.length > 2 || !["", "empty"].includes(open.key)) return false;
  /** @type {Traffic} */
  const { bytes } = await call("traffic", { from: "-15m", group_by: "," });
  return bytes > 0 && location.hash.length <= 2;
}

async function refresh() {
  clearTimeout(timer);
  const [own, begun] = [++turn, performance.now()];
  let [notice, failed] = ["", false];
  try {
    const network = await survey();
    if (own !== turn) return;
    find("#login").hidden = true;
    if (await opensExplore()) return location.replace(href("explore"));
    if (own !== turn) return;
    offerMachines(network);
    mount(network);
    find('nav a[href^="#/alerts"]').classList.toggle("bad", network.status.open_alerts > 0);
    await open.refresh(network);
    const { history, unread_flows, cluster, stretched, sources, alert_fault, archive } = network.status;
    const notices = [
      cluster?.partial && `This view is partial: ${cluster.partial}.`,
      stretched && `CeMon is overloaded, and polls only every ${duration(stretched)}.`,
      history.fault,
      alert_fault,
      archive?.fault && `${titleOf(archive.fault)}.`,
      cluster?.divided &&
        OF_ONE.includes(viewName()) &&
        (viewName() === "tasks" || !params().machine) &&
        `This view has only what ${cluster.instance} measures.`,
      ...sources.notes,
      unread_flows && `${count(unread_flows)} flows cannot be read just now.`,
    ];
    notice = notices.filter(Boolean).join(" ");
  } catch (error) {
    const isLocked = error instanceof Refusal && error.status === 401;
    if (isLocked && find("#login").hidden) {
      find("#login").hidden = false;
      find("#login input").focus();
    }
    const why = error instanceof Error ? error.message : String(error);
    if (isLocked) notice = sessionStorage.getItem("token") ? "That is not the daemon's token." : "";
    else notice = error instanceof Refusal ? why : `The daemon does not answer (${why}). What is shown is old.`;
    failed = true;
  }
  if (own !== turn) return;
  show(find("#notice"), notice);
  main.classList.toggle("stale", failed);
  // A slow answer is asked for less often, so that an open page never takes much of the daemon's time.
  const taken = performance.now() - begun;
  const isPaused = find("#pause").ariaPressed === "true";
  if (!isPaused && !document.hidden)
    timer = window.setTimeout(refresh, Math.max((range() ? 5000 : 1000) - taken, taken * 2));
}

function navigate() {
  const links = Object.keys(LISTED).map((name) =>
    h("a", { href: href(name), "aria-current": name === viewName() ? "page" : null }, titleOf(name)),
  );
  show(find("nav"), ...links);
  document.title = `${titleOf(viewName())} · CeMon`;
  const { range, from, to, q } = params();
  // The page can go to Explore by itself while somebody is typing.
  if (q || document.activeElement !== find("#search input")) find("#search input").value = q ?? "";
  find("#range").value = from || to ? "fixed" : (range ?? "");
  find("#fixed").hidden = !from && !to;
  for (const [end, time] of Object.entries({ from, to }))
    find(`#${end}`).value = +time < 1e11 ? moment(+time).replace(" ", "T") : "";
  void refresh();
}

find("#range").addEventListener("change", () => {
  const [chosen, now] = [find("#range").value, Math.floor(Date.now() / 1000)];
  change(chosen === "fixed" ? { range: null, from: now - 900, to: now } : { range: chosen, from: null, to: null });
});
for (const end of ["from", "to"]) {
  find(`#${end}`).addEventListener("change", () => {
    const time = new Date(find(`#${end}`).value).getTime() / 1000;
    if (time > 0) change({ [end]: time });
  });
}
find("#machine").addEventListener("change", () =>
  change({ machine: find("#machine").value, link: null, switch: null, flow: null }),
);
find("#search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = href("search", valuesOf(find("#search")));
});
find("#pause").addEventListener("click", () => {
  find("#pause").ariaPressed = String(find("#pause").ariaPressed !== "true");
  void refresh();
});
find("#theme").addEventListener("click", () => {
  const { dataset } = document.documentElement;
  const isDark = (dataset.theme || (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";
  localStorage.setItem("theme", (dataset.theme = isDark ? "light" : "dark"));
  void refresh();
});
find("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(valuesOf(find("#login")).token);
  void refresh();
});
document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
window.addEventListener("hashchange", navigate);
navigate();
