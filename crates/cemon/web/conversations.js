// Who sends to whom, as several views show it.

import { call } from "./api.js";
import { h, note, table } from "./dom.js";
import { isolated } from "./edges.js";
import { duration, moment, percent, rate, size } from "./format.js";
import { href, range } from "./place.js";

/** @import {Conversation, Network, Query, Traffic} from "./api.js" */

/** Whether the switches' flow cache tells the traffic, so that their rules need not be read. @param {Network} network */
export const hasCache = ({ status }) => Boolean(status.sources.cache?.read);

/** Sentences about what an answer lacks, with a space before them. @param {Traffic} found */
export function gaps({ partial, missing, bound }) {
  const more = missing.length > 5 ? ` and ${missing.length - 5} more` : "";
  const absent = missing.length ? ` There is no answer from ${missing.slice(0, 5).join(", ")}${more}.` : "";
  const lacking = absent || (partial ? " A switch, a source or CeMon itself was missing for some of that time." : "");
  return lacking + (bound ? ` A group that is not listed could have up to ${size(bound)}.` : "");
}

/**
 * The traffic of the chosen time. "Now" is the last seconds, and long enough to have a reading or a report.
 * @param {Network} network
 * @param {Query} query
 * @returns {Promise<Traffic>}
 */
export function traffic({ status }, query) {
  const { cache, export: exported } = status.sources;
  const seconds = Math.ceil(Math.max(5, 2 * (cache?.interval ?? Math.max(status.interval, exported?.delay ?? 0))));
  return call("traffic", { ...(range() ?? { from: `-${seconds}s` }), ...query });
}

/** @param {Pick<Conversation, "key">} item */
export function pairName({ key }) {
  const hosts = [key.src_host, key.dst_host].filter((host) => host !== undefined);
  return hosts.map((host) => isolated(String(host ?? "unknown"))).join(" → ");
}

/** A figure, with a mark before it if it is an estimate. @param {string} figure @param {boolean} isEstimate */
export const marked = (figure, isEstimate) => (isEstimate ? `≈ ${figure}` : figure);

/** A sentence about that mark if an item has it, with a space before it. @param {Traffic} found */
export const estimates = ({ items }) => (items.some((it) => it.sampled) ? " ≈ marks an estimate from samples." : "");

/** Why most of an answer is unknown, and the commands that mend it. @param {Traffic} found */
export function advice({ advice }) {
  if (!advice) return null;
  const ways = advice.commands.flatMap(({ title, on, off }) => [
    h("p", {}, `To turn on ${title}:`),
    h("pre", {}, on),
    h("p", {}, "To undo that:"),
    h("pre", {}, off),
  ]);
  return h("div", { class: "advice" }, h("p", {}, advice.text), ...ways);
}

/** What time an answer is of, and what it lacks. @param {Traffic} found */
function coverage(found) {
  const { from, to } = found;
  const time = range() ? `From ${moment(from)} to ${moment(to)}.` : `In the last ${duration(to - from)}.`;
  return note(time + gaps(found) + estimates(found));
}

/** Pairs of hosts or single hosts, and what a port's counter has beyond them. @param {Traffic} found @param {string} title */
function hostTable(found, title) {
  const { bytes, from, to, items } = found;
  const unattributed = found.unattributed ?? 0;
  /** @param {import("./dom.js").Child} name @param {number} part */
  const row = (name, part, isEstimate = false) => [
    name,
    marked(rate(to > from ? (part * 8) / (to - from) : null), isEstimate),
    marked(size(part), isEstimate),
    percent(part / (bytes + unattributed)),
  ];
  const rows = items.map((item) => {
    const { src_host, dst_host } = item.key;
    const address = href("explore", { src_host, dst_host, group_by: "src,dst,protocol,dst_port" });
    return row(h("a", { href: address }, pairName(item)), item.bytes, item.sampled);
  });
  const rest = items.reduce((rest, item) => rest - item.bytes, bytes);
  for (const [name, part] of Object.entries({ Others: rest, Unattributed: unattributed }))
    if (part > 0) rows.push(row(h("span", { class: "faint" }, name), part));
  return table([title, ">Rate", ">Bytes", ">Share"], rows, "No traffic.");
}

/**
 * The largest conversations. Where tables of rules count senders and receivers apart, it has a list of each.
 * @param {Network} network
 * @param {Query} query
 */
export async function conversationTable(network, query) {
  const found = await traffic(network, query);
  const named = found.items.map(({ key }) => Object.values(key).filter((host) => host !== null).length);
  if (Math.max(...named) !== 1) return h("div", {}, hostTable(found, "Conversation"), coverage(found));
  const sides = Object.entries({ src_host: "Sender", dst_host: "Receiver" }).map(async ([side, title]) =>
    hostTable(await traffic(network, { ...query, group_by: side }), title),
  );
  const more = h("a", { href: href("explore", { ...query, limit: null }) }, "How to see pairs");
  return h("div", {}, ...(await Promise.all(sides)), coverage(found), found.advice && note(more));
}
