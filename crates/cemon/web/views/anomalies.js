// Surges, drops, scans and floods, each with its evidence.

import { some } from "../api.js";
import { hasCache } from "../conversations.js";
import { card, h, show, table } from "../dom.js";
import { flowLink } from "../flow-table.js";
import { count, duration, moment, rate } from "../format.js";
import { href, range } from "../place.js";

/** @import {Flow, Network, View} from "../api.js" */
/**
 * @typedef {{at: string, unit: string, observed: number, usual: number}} Evidence
 * @typedef {{kind: string, started: number, ended: number?, evidence: Evidence[], flows: Flow[]}} Anomaly
 */

const SHOWN = 3;

/** @param {Network} network @param {Evidence} evidence */
function line(network, { at, unit, observed, usual }) {
  const [{ name }, [kind, place], list] = [network, at.split(" "), hasCache(network) ? "traffic" : "flows"];
  const [dpid, port] = (place ?? "").split(":");
  /** @type {Record<string, () => string[]>} */
  const kinds = {
    link: () => [`${name(dpid)}, port ${port}`, href("map", { link: place })],
    switch: () => [`From ${name(dpid)}`, href("map", { switch: place })],
    network: () => ["The whole network", href(list)],
  };
  const [text, address] = kinds[kind]?.() ?? [
    `From ${place}`,
    href(list, hasCache(network) && kind === "host" ? { src_host: place } : { src: place }),
  ];
  const amount = unit === "bps" ? rate : (/** @type {number} */ value) => `${count(value)} ${unit}`;
  return h("div", {}, h("a", { href: address }, text), `: ${amount(observed)}, usually ${amount(usual)}`);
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

/** @type {View} */
export function anomalies(root) {
  const list = h("div");
  root.append(card("Anomalies", list));
  return async (network) => {
    /** @type {Anomaly[]} */
    const found = await some("anomalies", { limit: 100, ...range() });
    const rows = found.map(({ kind, started, ended, evidence, flows }) => [
      h("span", { class: ended ? null : "bad" }, kind),
      moment(started),
      ended ? duration(ended - started) : "going on",
      few(evidence.map((it) => line(network, it))),
      few(flows.map((flow) => h("div", {}, flowLink(flow)))),
    ]);
    show(
      list,
      table(["Kind", ">Started", ">Lasted", "Evidence", "Flows behind it"], rows, "Nothing unusual has been seen."),
    );
  };
}
