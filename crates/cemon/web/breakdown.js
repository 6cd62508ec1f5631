// Some traffic in groups: as a stacked chart over time or as a Sankey diagram, and as a table in the same colours.

import { call } from "./api.js";
import { chart, colour, draw, drawRates, literal } from "./charts.js";
import { advice, estimates, gaps, marked } from "./conversations.js";
import { isHost, titleOf } from "./dimensions.js";
import { h, note, show, table } from "./dom.js";
import { count, moment, percent, rate, size } from "./format.js";
import { href, range } from "./place.js";

/** @import {Conversation, Query, Traffic} from "./api.js" */
/** @typedef {(dimension: string, value: Conversation["key"][string]) => string} Namer */
/** @typedef {{item: Conversation, title: string, colour: string}} Group */

/** The groups that get a colour of their own. */
const COLOURED = 10;
const MOST_POINTS = 150;
/** Steps of whole minutes and hours are answered from sums, and so far sooner. */
const STEPS = [1, 2, 5, 10, 15, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 86_400];
const OTHERS = "load-0";

/** The time that is shown: the page's range, or else the last quarter of an hour. @returns {Query} */
export const shownRange = () => range() ?? { from: "-15m" };

/** @param {Traffic} found */
const stepFor = ({ from, to }) => STEPS.find((step) => (to - from) / step <= MOST_POINTS) ?? 86_400;

/** @param {string} text @param {number} most */
const cut = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/** @param {HTMLElement} element @param {Group[]} groups @param {Traffic} all @param {number} step */
function drawStack(element, groups, all, step) {
  const total = all.items[0]?.series ?? [];
  // Each step is drawn level, from its start to the start of the next.
  const x = [...total.map(({ time }) => Math.max(time, all.from)), all.to].map(moment);
  const layers = groups.slice(0, COLOURED).map(({ item, title, colour }) => {
    const rates = new Map(item.series?.map(({ time, bps }) => [time, bps ?? 0]));
    return { title, colour, y: total.map(({ time }) => rates.get(time) ?? 0) };
  });
  const rest = total.map(({ bps }, at) =>
    Math.max(
      0,
      layers.reduce((rest, { y }) => rest - y[at], bps ?? 0),
    ),
  );
  if (groups.length > COLOURED) layers.push({ title: "Others", colour: OTHERS, y: rest });
  const data = layers.map((layer) => ({
    name: literal(cut(layer.title, 60)),
    x,
    y: [...layer.y, layer.y.at(-1) ?? 0],
    stackgroup: "all",
    mode: "lines",
    line: { shape: "hv", width: 0, color: colour(layer.colour) },
    fillcolor: colour(layer.colour),
    hovertemplate: `%{y:.3s}bit/s for ${step} s<br>%{fullData.name}<extra></extra>`,
  }));
  return drawRates(element, "bit/s", /** @type {Plotly.Data[]} */ (data), {
    showlegend: false,
    hovermode: "closest",
    hoverdistance: -1,
  });
}

/** Each dimension is a column, and each group a band through its values. @param {HTMLElement} element @param {Group[]} groups @param {Namer} name */
function drawSankey(element, groups, name) {
  /** @type {Map<string, {at: number, label: string, bytes: number}>} */
  const nodes = new Map();
  const bands = groups.flatMap(({ item, title, colour: own }) => {
    const labels = Object.entries(item.key).map(([dimension, value]) => name(dimension, value));
    const path = (labels.length > 1 ? labels : ["All", ...labels]).map((label, column) => {
      const node = nodes.get(`${column} ${label}`) ?? { at: nodes.size, label, bytes: 0 };
      nodes.set(`${column} ${label}`, { ...node, bytes: node.bytes + item.bytes });
      return node.at;
    });
    const color = colour(own).replace("rgb(", "rgba(").replace(")", ", 0.6)");
    return path.slice(1).map((target, column) => ({
      source: path[column],
      target,
      value: item.bytes,
      color,
      text: `${literal(title)}: ${size(item.bytes)}`,
    }));
  });
  const data = {
    type: "sankey",
    arrangement: "fixed",
    textfont: { color: colour("text"), shadow: "none" },
    node: {
      label: [...nodes.values()].map(({ label }) => literal(cut(label, element.clientWidth < 600 ? 16 : 40))),
      customdata: [...nodes.values()].map(({ label, bytes }) => `${literal(label)}: ${size(bytes)}`),
      hovertemplate: "%{customdata}<extra></extra>",
      color: colour("faint"),
      line: { width: 0 },
      thickness: 10,
      pad: 14,
    },
    link: {
      source: bands.map((band) => band.source),
      target: bands.map((band) => band.target),
      value: bands.map((band) => band.value),
      color: bands.map((band) => band.color),
      customdata: bands.map((band) => band.text),
      hovertemplate: "%{customdata}<extra></extra>",
    },
  };
  return draw(element, [/** @type {Plotly.Data} */ (data)], {}, {}, { margin: { t: 10, r: 5, b: 15, l: 5 } });
}

/** @param {Group[]} groups @param {Traffic} found @param {Namer} name @param {(item: Conversation) => string?} open */
function groupTable(groups, found, name, open) {
  const dimensions = Object.keys(groups[0].item.key);
  const whole = found.bytes + (found.unattributed ?? 0);
  /** @param {number} bytes @param {number?} packets */
  const figures = (bytes, packets, isEstimate = false) => [
    marked(rate(found.to > found.from ? (bytes * 8) / (found.to - found.from) : null), isEstimate),
    marked(size(bytes), isEstimate),
    packets === null ? "" : marked(count(packets), isEstimate),
    percent(bytes / whole),
  ];
  /** @param {string?} colour */
  const swatch = (colour) => h("i", { class: "swatch", style: colour && `background: var(--${colour})` });
  const rows = groups.map(({ item, colour }) => {
    const address = open(item);
    const cells = Object.entries(item.key).map(([dimension, value]) => {
      const text = name(dimension, value);
      if (value === null) return h("span", { class: "faint" }, text);
      const host = href("host", { name: value });
      const about =
        isHost(dimension) &&
        host !== address &&
        h("a", { href: host, class: "about", title: `About ${text}`, "aria-label": `About ${text}` }, "i");
      return h("span", {}, address ? h("a", { href: address, "data-row": "" }, text) : text, about);
    });
    return [swatch(colour), ...cells, ...figures(item.bytes, item.packets, item.sampled)];
  });
  // By link or by switch a packet is in several groups, so they have no rest.
  const isSum = !dimensions.includes("link") && !dimensions.includes("switch");
  const rest = found.next && isSum ? groups.reduce((rest, { item }) => rest - item.bytes, found.bytes) : 0;
  for (const [title, bytes] of Object.entries({ Others: rest, Unattributed: found.unattributed ?? 0 })) {
    const cells = dimensions.map((_, column) => h("span", { class: "faint" }, column ? "" : title));
    if (bytes > 0) rows.push([swatch(title === "Others" ? OTHERS : null), ...cells, ...figures(bytes, null)]);
  }
  return table(["", ...dimensions.map(titleOf), ">Mean rate", ">Bytes", ">Packets", ">Share"], rows, "");
}

/** @param {Traffic} found */
function remarks(found) {
  const { from, to, bytes, items } = found;
  const hasUnknown = items.some(({ key }) => Object.values(key).includes(null));
  return note(
    `${size(bytes)} from ${moment(from)} to ${moment(to)}.` +
      gaps(found) +
      estimates(found) +
      (hasUnknown
        ? " A value is unknown if the switch did not look at it, or if its traffic was too small to keep."
        : ""),
  );
}

/**
 * Makes the elements, and the function that brings them up to date.
 * @param {{query: Query, rows: number, isSankey?: boolean, size?: string, open: (item: Conversation) => string?}} options
 *   `open` gives the address that a click on a row leads to.
 */
export function breakdown({ query, rows, isSankey, size = "", open }) {
  const label = isSankey ? "Sankey diagram of the traffic" : "The traffic over time, stacked";
  const [plot, list] = [
    chart(`${label}; the table below has the same groups`, isSankey ? "tall" : size),
    h("div", { class: "groups" }),
  ];
  list.addEventListener("click", ({ target }) => {
    const link =
      target instanceof Element && !target.closest("a") && target.closest("tr")?.querySelector("a[data-row]");
    if (link instanceof HTMLElement && getSelection()?.isCollapsed) link.click();
  });
  /** The colour of each group that has one. It keeps that while the order changes. @type {Map<string, string>} */
  let colours = new Map();
  let step = 0;

  /** @param {Namer} name */
  const refresh = async (name) => {
    /** @param {Query} more @returns {Promise<Traffic>} */
    const ask = (more) => call("traffic", { ...query, ...shownRange(), ...more });
    // The step follows the time that there is traffic for, which can be far shorter than the range.
    step ||= stepFor(await ask({ group_by: "," }));
    const own = isSankey ? null : step;
    const found = await ask({ step: own, limit: rows });
    const titles = found.items.map(({ key }) =>
      Object.entries(key)
        .map(([dimension, value]) => name(dimension, value))
        .join(" · "),
    );
    const kept = new Map([...colours].filter(([title]) => titles.slice(0, COLOURED).includes(title)));
    const free = [...Array(COLOURED).keys()]
      .map((at) => `series-${at}`)
      .filter((it) => ![...kept.values()].includes(it));
    colours = new Map(titles.slice(0, COLOURED).map((title) => [title, kept.get(title) ?? free.shift() ?? OTHERS]));
    const groups = found.items.map((item, at) => ({
      item,
      title: titles[at],
      colour: colours.get(titles[at]) ?? OTHERS,
    }));

    plot.hidden = !groups.length;
    if (!groups.length) {
      const hasHeader = Object.keys(query).some((it) => /^(protocol|(src|dst)(_port|\/\d+)?)$/.test(it));
      const why = " A switch tells an address, a protocol or a port only if its rules look at that.";
      return show(
        list,
        note(`No such traffic is known in this time.${hasHeader && !found.advice ? why : ""}`),
        advice(found),
      );
    }
    show(list, groupTable(groups, found, name, open), remarks(found), advice(found));
    if (own) await drawStack(plot, groups, await ask({ group_by: ",", step, from: found.from, to: found.to }), step);
    else await drawSankey(plot, groups, name);
    step = stepFor(found);
  };
  return { plot, list, refresh };
}
