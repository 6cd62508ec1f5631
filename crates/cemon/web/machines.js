// The machines of a cluster whose members have different switches.

import { portKey } from "./format.js";
import { params } from "./place.js";

/** @import {Link, Network} from "./api.js" */

/** With more machines than this, the map has a node for each until one is opened. */
const MOST_UNGROUPED = 4;
/** The pairs of machines between which the map then has links. */
const MOST_PAIRS = 40;

/** The members that have switches, those that do not answer among them. @param {Network} network */
export function machinesOf({ status, switches }) {
  const answering = switches.flatMap((it) => it.instance ?? []);
  return [...new Set([...answering, ...(status.cluster?.missing ?? [])])].sort();
}

/** @param {Network} network */
export const isGrouped = (network) => machinesOf(network).length > MOST_UNGROUPED;

/** The machine that the address names, or that has the chosen switch or link. @param {Network} network */
export function chosenMachine({ machine }) {
  const given = params();
  return given.machine ?? machine(given.switch ?? given.link?.split(":")[0] ?? "");
}

/**
 * The links between the busiest pairs of machines. A pair that is drawn already stays unless another carries twice as much.
 * @param {Network} network
 * @param {Link[]} links
 * @param {Set<string>} drawn The ports at which the links start that are on the map.
 */
export function busiestBetween({ machine }, links, drawn) {
  /** @type {Map<string, {weight: number, links: Link[]}>} */
  const pairs = new Map();
  for (const link of links) {
    const [from, to] = [link.src, link.dst].map((end) => machine(end.dpid));
    if (from === undefined || to === undefined || from === to) continue;
    const key = JSON.stringify([from, to].sort());
    const pair = pairs.get(key) ?? { weight: 0, links: [] };
    pair.weight += (1 + (link.bps ?? 0)) * (drawn.has(portKey(link.src)) ? 2 : 1);
    pairs.set(key, pair).get(key)?.links.push(link);
  }
  const busiest = [...pairs.values()].sort((a, b) => b.weight - a.weight).slice(0, MOST_PAIRS);
  return { links: busiest.flatMap((pair) => pair.links), hidden: pairs.size - busiest.length };
}
