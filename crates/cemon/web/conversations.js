// Who sends to whom, as several views show it.

import { call } from "./api.js";
import { h, note, table } from "./dom.js";
import { isolated } from "./edges.js";
import { duration, moment, percent, rate, size } from "./format.js";
import { href, range } from "./place.js";

/** @import {Conversation, Network, Query, Traffic} from "./api.js" */

/** Whether the switches' flow cache tells the traffic, so that their rules need not be read. @param {Network} network */
export const hasCache = ({ status }) => Boolean(status.sources.cache?.read);

/**
 * The traffic of the chosen time. "Now" is the last seconds, and long enough to have a reading.
 * @param {Network} network
 * @param {Query} query
 * @returns {Promise<Traffic>}
 */
export function traffic({ status }, query) {
  const seconds = Math.ceil(Math.max(5, 2 * (status.sources.cache?.interval ?? status.interval)));
  return call("traffic", { ...(range() ?? { from: `-${seconds}s` }), ...query });
}

/** @param {Pick<Conversation, "key">} item */
export function pairName({ key }) {
  return [key.src_host, key.dst_host].map((host) => isolated(String(host ?? "unknown"))).join(" → ");
}

/** What time an answer is of, and what it lacks. @param {Traffic} found */
function coverage({ from, to, partial }) {
  const time = range() ? `From ${moment(from)} to ${moment(to)}.` : `In the last ${duration(to - from)}.`;
  return note(`${time}${partial ? " A switch, a source or CeMon itself was missing for some of that time." : ""}`);
}

/** Pairs of hosts, and what a port's counter has beyond them. @param {Traffic} found */
export function conversationTable(found) {
  const { bytes, from, to, items } = found;
  const unattributed = found.unattributed ?? 0;
  /** @param {import("./dom.js").Child} name @param {number} part */
  const row = (name, part) => [
    name,
    rate(to > from ? (part * 8) / (to - from) : null),
    size(part),
    percent(part / (bytes + unattributed)),
  ];
  const rows = items.map((item) => {
    const { src_host, dst_host } = item.key;
    const address = href("explore", { src_host, dst_host, group_by: "src,dst,protocol,dst_port" });
    return row(h("a", { href: address }, pairName(item)), item.bytes);
  });
  const rest = items.reduce((rest, item) => rest - item.bytes, bytes);
  for (const [name, part] of Object.entries({ Others: rest, Unattributed: unattributed }))
    if (part > 0) rows.push(row(h("span", { class: "faint" }, name), part));
  return h("div", {}, table(["Conversation", ">Rate", ">Bytes", ">Share"], rows, "No traffic."), coverage(found));
}
