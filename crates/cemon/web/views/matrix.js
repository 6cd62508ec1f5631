// Who sends how much to whom, as a heat map.

import { some } from "../api.js";
import { chart, colour, draw, literal } from "../charts.js";
import { hasCache, traffic } from "../conversations.js";
import { card, field, h, note, show, table } from "../dom.js";
import { rate, size } from "../format.js";
import { filters, params, range } from "../place.js";

/** @import {Network, View} from "../api.js" */
/** @typedef {{src: string, dst: string, bytes: number, bps: number?}} Pair */

const MOST_PARTIES = 40;

/** The largest senders or receivers, in order. @param {Pair[]} pairs @param {"src" | "dst"} side @param {(pair: Pair) => number} value */
function parties(pairs, side, value) {
  /** @type {Map<string, number>} */
  const sums = new Map();
  for (const pair of pairs) sums.set(pair[side], (sums.get(pair[side]) ?? 0) + value(pair));
  return [...sums]
    .sort((a, b) => b[1] - a[1])
    .slice(0, MOST_PARTIES)
    .map(([party]) => party);
}

/**
 * Beside a flow cache hosts go by their names, since not all of their addresses are known. Without a range, totals are of 15 minutes.
 * @param {Network} network @param {string} by @param {string} order
 * @returns {Promise<Pair[]>}
 */
async function fetchPairs(network, by, order) {
  if (!hasCache(network) || by !== "host") return some("matrix", { group_by: by, by: order, limit: 5000, ...range() });
  const { items } = await traffic(network, { limit: 5000, ...(order === "bytes" && !range() ? { from: "-15m" } : {}) });
  return items.map(({ key, bytes, bps }) => {
    const [src, dst] = [key.src_host, key.dst_host].map((host) => String(host ?? "unknown"));
    return { src, dst, bytes, bps };
  });
}

/** @type {View} */
export function matrix(root) {
  const [by, order] = [params().by || "host", params().order || "bytes"];
  const [heat, list] = [chart("Heat map of the traffic; the table beside it has the largest pairs", "high"), h("div")];
  const form = filters(
    field("Between", "by", by, [
      ["switch", "edge switches"],
      ["subnet", "subnets"],
      ["host", "hosts"],
    ]),
    field("Colour by", "order", order, [
      ["bytes", "bytes"],
      ["bps", range() ? "mean rate" : "rate now"],
    ]),
  );
  const about = note(
    `Up to ${MOST_PARTIES} of the largest senders and receivers, as far as the switches tell both hosts.`,
  );
  root.append(h("div", { class: "split" }, card("Traffic matrix", form, heat, about), card("Largest pairs", list)));
  return async (network) => {
    const pairs = await fetchPairs(network, by, order);
    /** @param {Pair} pair */
    const value = (pair) => (order === "bps" ? (pair.bps ?? 0) : pair.bytes);
    /** @param {string} party */
    const name = (party) => (by === "switch" && party !== "other" ? network.name(party) : party);
    const rows = pairs.slice(0, 22).map((pair) => [name(pair.src), name(pair.dst), rate(pair.bps), size(pair.bytes)]);
    show(list, table(["From", "To", ">Rate", ">Total"], rows, "No traffic has both of its hosts known."));

    const [senders, receivers] = [parties(pairs, "src", value), parties(pairs, "dst", value)].map((side) =>
      side.sort((a, b) => name(a).localeCompare(name(b), "en", { numeric: true })),
    );
    const values = new Map(pairs.map((pair) => [`${pair.src} ${pair.dst}`, value(pair)]));
    const cells = senders.map((src) => receivers.map((dst) => values.get(`${src} ${dst}`) || null));
    const [text, powers] = [order === "bps" ? rate : size, [...Array(16).keys()]];
    /** @param {string[]} side @param {string} title @returns {Partial<Plotly.LayoutAxis>} */
    const axis = (side, title) => ({
      title: { text: title, standoff: 8 },
      tickvals: [...side.keys()],
      ticktext: side.map((party) => literal(name(party).slice(0, 24))),
      tickfont: { size: 10 },
      showgrid: false,
      zeroline: false,
    });
    /** @type {Plotly.Data} */
    const data = {
      type: "heatmap",
      z: cells.map((row) => row.map((cell) => cell && Math.log10(cell))),
      customdata: cells.map((row, y) =>
        row.map((cell, x) => literal(`${name(senders[y])} → ${name(receivers[x])}: ${text(cell)}`)),
      ),
      hovertemplate: "%{customdata}<extra></extra>",
      colorscale: [0, 1, 2, 3, 4].map(
        (level) => /** @type {[number, string]} */ ([level / 4, colour(`load-${level}`)]),
      ),
      colorbar: {
        tickvals: powers,
        ticktext: powers.map((power) => text(10 ** power).replace(".0", "")),
        thickness: 12,
        outlinewidth: 0,
      },
      xgap: 1,
      ygap: 1,
    };
    await draw(heat, pairs.length ? [data] : [], axis(receivers, "To"), {
      ...axis(senders, "From"),
      autorange: "reversed",
    });
  };
}
