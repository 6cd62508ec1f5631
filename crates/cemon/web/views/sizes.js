// How the flows, and their bytes, are spread over sizes.

import { all } from "../api.js";
import { chart, colour, draw } from "../charts.js";
import { card, h, note, show, table } from "../dom.js";
import { count, percent, size } from "../format.js";
import { range } from "../place.js";

/** @import {View} from "../api.js" */
/** @typedef {{min_bytes: number, flow_count: number, bytes: number}} SizeClass */

/** A power of two. @param {number} bytes */
function binary(bytes) {
  const power = Math.floor(Math.log2(bytes || 1) / 10);
  return `${bytes / 1024 ** power} ${["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"][power]}B`;
}

/** @type {View} */
export function sizes(root) {
  const [bars, list] = [
    chart("Shares of the flows and of the bytes by size; the table has the same figures"),
    h("div"),
  ];
  const about = note(
    range() ? "The flows that ended in this time." : "Every flow since the daemon started, active or ended.",
  );
  root.append(h("div", { class: "split" }, card("Flow sizes", about, bars), card("By size", list)));
  return async () => {
    /** @type {SizeClass[]} */
    const classes = await all("sizes", range() ?? {});
    /** @param {"flow_count" | "bytes"} key */
    const shares = (key) => classes.map((it) => it[key] / classes.reduce((sum, other) => sum + other[key], 0));
    const [flows, bytes] = [shares("flow_count"), shares("bytes")];
    const rows = classes.map((it, at) => [
      `${binary(it.min_bytes)} to ${binary(it.min_bytes * 2 || 1)}`,
      count(it.flow_count),
      percent(flows[at]),
      size(it.bytes),
      percent(bytes[at]),
    ]);
    show(list, table(["Size", ">Flows", ">Share", ">Bytes", ">Share"], rows, "No flows."));
    /** @param {string} name @param {number[]} y @param {string} tint @returns {Plotly.Data} */
    const series = (name, y, tint) => ({
      type: "bar",
      name,
      x: classes.map((it) => binary(it.min_bytes)),
      y,
      marker: { color: colour(tint) },
    });
    const data = [series("Share of the flows", flows, "load-1"), series("Share of the bytes", bytes, "load-3")];
    await draw(
      bars,
      data,
      { type: "category", title: { text: "Flows of at least this size, and less than twice that", standoff: 8 } },
      { tickformat: ".0%" },
    );
  };
}
