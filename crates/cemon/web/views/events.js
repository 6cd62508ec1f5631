// Alerts and anomalies, each with who is behind it.

import { some } from "../api.js";
import { pairName } from "../conversations.js";
import { namer } from "../dimensions.js";
import { card, h, show, table } from "../dom.js";
import { flowLink } from "../flow-table.js";
import { count, duration, moment, rate } from "../format.js";
import { href, range } from "../place.js";

/** @import {Flow, Network, Query, View} from "../api.js" */
/**
 * @typedef {{src_host: string?, dst_host: string?, bps: number}} Talker
 * @typedef {{started: number, ended: number?, talkers: Talker[], instance?: string}} Event
 * @typedef {{at: string, unit: string, observed: number, usual: number}} Evidence
 * @typedef {Event & {kind: string, evidence: Evidence[], flows: Flow[]}} Anomaly
 * @typedef {Event & {name: string, summary: string, filter: Record<string, string>}} Alert
 */

const SHOWN = 3;
/** The seconds that are shown before an event and after it, at least. */
const MARGIN = 60;

/** Explore at the time of an event. @param {Event} event @param {Query} filter */
function exploring({ started, ended }, filter) {
  const margin = Math.max(MARGIN, ((ended ?? started) - started) / 2);
  return href("explore", {
    range: null,
    from: Math.floor(started - margin),
    to: ended && Math.ceil(ended + margin),
    ...filter,
  });
}

/** @param {Alert} alert */
export const alertHref = (alert) => exploring(alert, alert.filter);

/** @param {Network} network @param {Anomaly} anomaly @param {Evidence} evidence */
function line(network, anomaly, { at, unit, observed, usual }) {
  const [[kind, place], name] = [at.split(" "), namer(network, [])];
  /** @type {Record<string, () => [string, Query]>} */
  const kinds = {
    link: () => [name("link", place), { link: place }],
    switch: () => [`From ${name("switch", place)}`, { ingress: place }],
    subnet: () => [`From ${place}`, { src: place }],
    host: () => [`From ${place}`, { src_host: place, group_by: "dst_host,dst_port" }],
  };
  const [text, filter] = kinds[kind]?.() ?? ["The whole network", {}];
  const amount = unit === "bps" ? rate : (/** @type {number} */ value) => `${count(value)} ${unit}`;
  return h(
    "div",
    {},
    h("a", { href: exploring(anomaly, filter) }, text),
    `: ${amount(observed)}, usually ${amount(usual)}`,
  );
}

/** The first few, and how many more there are. @param {HTMLElement[]} lines */
function few(lines) {
  return h(
    "div",
    {},
    ...lines.slice(0, SHOWN),
    lines.length > SHOWN && h("div", { class: "faint" }, `and ${lines.length - SHOWN} more`),
  );
}

/** @param {Event} event */
function talkers(event) {
  const one = (/** @type {Talker} */ { src_host, dst_host, bps }) =>
    h(
      "div",
      {},
      h("a", { href: exploring(event, { src_host, dst_host }) }, pairName({ key: { src_host, dst_host } })),
      `: ${rate(bps)}`,
    );
  return few(event.talkers.map(one));
}

/** The first three columns. @param {string} title @param {Event} event */
function times(title, { started, ended, instance }) {
  return [
    h("span", { class: ended ? null : "bad" }, title, instance ? ` on ${instance}` : null),
    moment(started),
    ended ? duration(ended - started) : "going on",
  ];
}

/** @type {View} */
export function anomalies(root) {
  const list = h("div", { class: "wide" });
  root.append(card("Anomalies", list));
  return async (network) => {
    /** @type {Anomaly[]} */
    const found = await some("anomalies", { limit: 100, ...range() });
    const rows = found.map((it) => [
      ...times(it.kind, it),
      few(it.evidence.map((evidence) => line(network, it, evidence))),
      few(it.flows.map((flow) => h("div", {}, flowLink(flow, it.instance)))),
      talkers(it),
    ]);
    const titles = ["Kind", ">Started", ">Lasted", "Evidence", "Flows behind it", "Top talkers"];
    show(list, table(titles, rows, "Nothing unusual has been seen."));
  };
}

/** @type {View} */
export function alerts(root) {
  const list = h("div", { class: "wide" });
  root.append(card("Alerts", list));
  return async () => {
    /** @type {Alert[]} */
    const found = await some("alerts", { limit: 100, ...range() });
    const rows = found.map((it) => [...times(it.name, it), h("a", { href: alertHref(it) }, it.summary), talkers(it)]);
    const ifEmpty = "No alert has opened. Thresholds are set in the configuration, as [[alerts]].";
    show(list, table(["Name", ">Started", ">Lasted", "What happened", "Top talkers"], rows, ifEmpty));
  };
}
