// Traffic in groups, by the dimensions and filters of the API.

import { coverage, traffic as fetchTraffic } from "../conversations.js";
import { card, field, h, note, show, table } from "../dom.js";
import { isolated } from "../edges.js";
import { count, percent, rate, size } from "../format.js";
import { filters, params } from "../place.js";

/** @import {Network, View} from "../api.js" */

/** @type {[string, string][]} */
const GROUPINGS = [
  ["src_host,dst_host", "sender and receiver"],
  ["src_host", "sender"],
  ["dst_host", "receiver"],
  ["src,dst,protocol,dst_port", "addresses and service"],
  ["src_mac,dst_mac,vlan", "Ethernet addresses and VLAN"],
  ["link", "link"],
  ["src_host,outcome", "sender and outcome"],
];

/** Each filter's key in the API, its label and an example. */
const FILTERS = [
  ["src_host", "Sender", "web-1"],
  ["dst_host", "Receiver", "10.0.2.7"],
  ["src", "Source", "10.0.1.0/24"],
  ["link", "Link", "0x1:2"],
  ["ingress", "Ingress", "0x1:1"],
  ["switch", "Switch", "0x1"],
];

/** @param {Network} network @param {string} dimension @param {string | number | null} value */
function cell({ name, switches }, dimension, value) {
  if (value === null) return h("span", { class: "faint" }, "–");
  if (!["link", "ingress", "switch"].includes(dimension)) return isolated(String(value));
  const [dpid, number] = String(value).split(":");
  const port = switches.find((it) => it.dpid === dpid)?.ports.find((it) => it.port === +number);
  return isolated(name(dpid) + (number ? `, ${port?.name ?? number}` : ""));
}

/** @type {View} */
export function traffic(root) {
  const [given, list] = [params(), h("div")];
  const groupBy = given.group_by || GROUPINGS[0][0];
  /** @type {[string, string][]} */
  const own = GROUPINGS.some(([value]) => value === groupBy) ? [] : [[groupBy, groupBy]];
  const form = filters(
    field("Group by", "group_by", groupBy, [...GROUPINGS, ...own]),
    ...FILTERS.map(([name, label, example]) => field(label, name, given[name] ?? "", example)),
    field("Outcome", "outcome", given.outcome ?? "", [
      ["", "any"],
      ["forwarded", "forwarded"],
      ["dropped", "dropped"],
    ]),
  );
  root.append(card("Traffic", form, list));
  const query = Object.fromEntries([...FILTERS.map(([name]) => name), "outcome"].map((name) => [name, given[name]]));
  return async (network) => {
    const found = await fetchTraffic(network, { ...query, group_by: groupBy, limit: 100 });
    const dimensions = Object.keys(found.items[0]?.key ?? {});
    const rows = found.items.map(({ key, bps, bytes, packets }) => [
      ...dimensions.map((dimension) => cell(network, dimension, key[dimension])),
      ...[rate(bps), size(bytes), count(packets), percent(bytes / found.bytes)],
    ]);
    const hasUnknown = found.items.some(({ key }) => Object.values(key).includes(null));
    show(
      list,
      table([...dimensions, ">Rate", ">Bytes", ">Packets", ">Share"], rows, "No traffic."),
      coverage(found),
      hasUnknown && note("A dash is a field that the switch did not look at."),
    );
  };
}
