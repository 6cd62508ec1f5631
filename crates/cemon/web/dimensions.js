// What traffic can be grouped and filtered by, and what its values are called.

import { edgeName, isolated } from "./edges.js";
import { portKey } from "./format.js";
import { params } from "./place.js";

/** @import {Conversation, Edge, Link, Network} from "./api.js" */

/** Each dimension of the API, with its title and an example. @type {Record<string, [string, string]>} */
export const DIMENSIONS = {
  src_host: ["Sender", "web-1"],
  dst_host: ["Receiver", "10.0.2.7"],
  src: ["Source", "10.0.1.0/24"],
  dst: ["Destination", "10.0.2.7"],
  "src/24": ["Source /24", "10.0.1.0"],
  "dst/24": ["Destination /24", "10.0.2.0"],
  protocol: ["Protocol", "tcp"],
  src_port: ["Source port", "443"],
  dst_port: ["Destination port", "443"],
  src_mac: ["Source MAC", "52:54:00:12:34:56"],
  dst_mac: ["Destination MAC", "52:54:00:12:34:56"],
  vlan: ["VLAN", "100"],
  link: ["Link", "br0:2"],
  ingress: ["Ingress", "br0:1"],
  switch: ["Switch", "br0"],
  outcome: ["Outcome", "dropped"],
  instance: ["Instance", "node-1"],
};

/** The number of a switch's own port. */
export const LOCAL = 0xfffffffe;

/** @param {string} name */
const isDimension = (name) => Object.hasOwn(DIMENSIONS, name) || /^(src|dst)\/\d+$/.test(name);

/** @param {string} dimension */
export const titleOf = (dimension) => (Object.hasOwn(DIMENSIONS, dimension) ? DIMENSIONS[dimension][0] : dimension);

/** @param {string} dimension */
export const isHost = (dimension) => dimension.endsWith("_host");

/** The filters that the address has. */
export function givenFilters() {
  return Object.fromEntries(Object.entries(params()).filter(([name, value]) => value && isDimension(name)));
}

/**
 * Makes the function that names a value of a dimension. A port is named with what it leads to, if that is in `links`.
 * @param {Network} network
 * @param {(Link | Edge)[]} links
 * @returns {(dimension: string, value: Conversation["key"][string]) => string}
 */
export function namer({ name, switches }, links) {
  const peers = new Map(
    links.map((it) => ("src" in it ? [portKey(it.src), name(it.dst.dpid)] : [portKey(it), edgeName(it)])),
  );
  const ports = new Map(switches.map((it) => [it.dpid, it.ports]));
  return (dimension, value) => {
    if (value === null) return "unknown";
    const [dpid, number] = String(value).split(":");
    if (!["link", "ingress", "switch"].includes(dimension) || !/^[0-9a-f]{16}$/.test(dpid))
      return isolated(String(value));
    if (!number) return isolated(name(dpid));
    const near = isolated(`${name(dpid)}:${+number === LOCAL ? "LOCAL" : number}`);
    const far = peers.get(String(value)) ?? ports.get(dpid)?.find((it) => it.port === +number)?.name;
    return far ? `${near} ${dimension === "link" ? "→" : "←"} ${isolated(far)}` : near;
  };
}
