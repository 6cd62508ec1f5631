// What monitoring costs, beside what other ways of polling would.

import { all, call } from "../api.js";
import { chart, drawOverTime } from "../charts.js";
import { card, h, note, show, table } from "../dom.js";
import { count, percent, size } from "../format.js";
import { chartRange, range } from "../place.js";

/** @import {View} from "../api.js" */
/**
 * @typedef {"polling" | "tracking" | "per_flow" | "poll_all" | "floor"} Way
 * @typedef {Record<Way, number> & {time: number, measured: number}} Point
 * @typedef {{bytes: number, sent_messages: number, received_messages: number}} Spent
 */

/** @type {[Way, string, string, Plotly.Dash][]} */
const WAYS = [
  ["polling", "CeMon's polling", "accent", "solid"],
  ["tracking", "CeMon's tracking of rules", "load-2", "solid"],
  ["per_flow", "Polling each flow", "load-3", "dash"],
  ["poll_all", "Dumping every table", "load-4", "dash"],
  ["floor", "The floor: one entry a flow", "faint", "dot"],
];

/** @type {View} */
export function cost(root) {
  const [history, comparison, purposes] = [
    chart("The cost over time; the table beside it has the sums"),
    h("div"),
    h("div"),
  ];
  const about = note(
    "Bytes times hops. The baselines are worked out from the flows of each round. Dumping needs no tracking, so its share includes CeMon's.",
  );
  const tables = card(
    range() ? "In this time" : "Since the start",
    comparison,
    h("h2", {}, "All control traffic since the start"),
    purposes,
  );
  root.append(h("div", { class: "split" }, card("Cost of monitoring", history, about), tables));
  return async () => {
    /** @type {[Point[], {wire: Record<Way, number>, purposes: Record<string, Spent>}]} */
    const [points, books] = await Promise.all([all("cost/history", chartRange()), call("cost")]);
    /** @param {Way} way */
    const sum = (way) => (range() ? points.reduce((sum, point) => sum + point[way], 0) : books.wire[way]);
    /** @param {Way} way */
    const share = (way) => percent((sum("polling") + (way === "poll_all" ? sum("tracking") : 0)) / sum(way));
    const rows = WAYS.map(([way, name], index) => [name, size(sum(way)), index < 2 ? "" : share(way)]);
    show(comparison, table(["", ">Bytes", ">CeMon's share of that"], rows, ""));
    const spent = Object.entries(books.purposes).map(([purpose, it]) => [
      purpose,
      size(it.bytes),
      count(it.sent_messages + it.received_messages),
    ]);
    show(purposes, table(["Purpose", ">Bytes", ">Messages"], spent, ""));
    const lines = WAYS.map(([way, name, colour, dash]) => ({
      name,
      colour,
      dash,
      values: points.map((point) => point[way] / point.measured),
    }));
    await drawOverTime(
      history,
      "B/s",
      points.map((point) => point.time),
      lines,
    );
  };
}
