// Host ports, uplinks and tunnels, in the form of links to nodes of their own.

import { all } from "./api.js";
import { portKey } from "./format.js";
import { href, range } from "./place.js";

/** @import {Edge, Link, Network} from "./api.js" */

/** @param {Edge} edge @returns {Link[]} */
function directions(edge) {
  const [near, far] = [edge.dpid, portKey(edge)].map((dpid) => ({ dpid, port: edge.port }));
  const common = { capacity: null, utilization: null, age: edge.age, edge };
  return [
    { src: near, dst: far, ...edge.sent, ...common },
    { src: far, dst: near, ...edge.received, ...common, inward: true },
  ];
}

/**
 * Both directions of every link and edge port. A bridge's own port is left out unless the machine sends through it, and so
 * is a tunnel that is among the links.
 * @param {string | undefined} instance The only member of a cluster.
 */
export async function allLinks(instance) {
  const query = { instance, ...range() };
  /** @type {[Link[], Edge[]]} */
  const [links, edges] = await Promise.all([all("links", query), all("edges", query)]);
  const linked = new Set(links.map((link) => portKey(link.src)));
  const shown = edges.filter((edge) => (edge.kind !== "internal" || edge.received.bytes) && !linked.has(portKey(edge)));
  return [...links, ...shown.flatMap(directions)];
}

/** The switch's port that stands for a link. @param {Link} link */
export const portOf = (link) => portKey(link.edge ?? link.src);

/** Whether this is the link of an address. @param {Link} link @param {Record<string, string>} given */
export const isChosen = (link, given) =>
  portOf(link) === given.link && Boolean(link.inward) === Boolean(given.direction);

/** @param {Link} link */
export const linkHref = (link) => href("map", { link: portOf(link), direction: link.inward ? "received" : null });

/** @param {Edge} edge */
export const edgeName = (edge) => edge.peer ?? (edge.kind === "internal" ? `${edge.name} (this machine)` : edge.name);

/** @param {Network} network @param {Link} link */
export function linkName({ name }, link) {
  const { edge, src, dst } = link;
  const ends = edge ? [name(edge.dpid), edgeName(edge)] : [name(src.dpid), name(dst.dpid)];
  return (link.inward ? ends.reverse() : ends).map(isolated).join(" → ");
}

/** Keeps a name that is written from right to left from reordering its neighbours. @param {string} name */
export function isolated(name) {
  const plain = name.replace(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd");
  return /[\u0590-\u08ff]/.test(plain) ? `\u2068${plain}\u2069` : plain;
}
