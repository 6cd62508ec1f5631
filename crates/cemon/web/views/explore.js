// Traffic over time, by any dimensions and filters.

import { all, some } from "../api.js";
import { breakdown, shownRange } from "../breakdown.js";
import { download } from "../csv.js";
import { DIMENSIONS, givenFilters, isHost, namer, titleOf } from "../dimensions.js";
import { h, note, show, valuesOf } from "../dom.js";
import { counted, moment } from "../format.js";
import { change, href, params } from "../place.js";
import { alertHref } from "./events.js";

/** @import {Conversation, Edge, Link, Query, View} from "../api.js" */
/** @import {Alert} from "./events.js" */

const PAIRS = "src_host,dst_host";
/** What to group by once a row is chosen: the first of these that tells something new. */
const NEXT = [PAIRS, "protocol,src_port,dst_port", "link"];
const ROWS = 25;
const SHOWN_ALERTS = 2;

/** The address of this view with some parameters changed. @param {Query} changes */
const changed = (changes) => href("explore", { ...params(), ...changes });

/** @param {import("../dom.js").Child} content @param {string} text @param {string?} without The address without it. */
function chip(content, text, without) {
  return h(
    "span",
    { class: "chip" },
    content,
    without && h("a", { href: without, "aria-label": `Remove ${text}` }, "×"),
  );
}

/** @param {string} name @param {string} label @param {string[][]} options */
function choice(name, label, options) {
  return h("select", { name, "aria-label": label }, ...options.map(([value, text]) => h("option", { value }, text)));
}

/** @param {string[]} dimensions */
function grouping(dimensions) {
  const others = Object.keys(DIMENSIONS).filter((it) => !dimensions.includes(it));
  const add = choice("add", "Add a dimension", [["", "Add…"], ...others.map((it) => [it, titleOf(it)])]);
  add.addEventListener("change", () =>
    change({ group_by: `${dimensions},${/** @type {HTMLSelectElement} */ (add).value}` }),
  );
  const without = (/** @type {string} */ one) => changed({ group_by: String(dimensions.filter((it) => it !== one)) });
  const chips = dimensions.map((it) => chip(titleOf(it), titleOf(it), dimensions.length > 1 ? without(it) : null));
  return h("div", { class: "bar" }, h("span", { class: "label" }, "Group by"), ...chips, add);
}

/** @param {HTMLElement} chips */
function filtering(chips) {
  const which = choice(
    "dimension",
    "Filter by",
    Object.keys(DIMENSIONS).map((it) => [it, titleOf(it)]),
  );
  const value = h("input", {
    name: "value",
    "aria-label": "Value of the filter",
    placeholder: DIMENSIONS.src_host[1],
    required: "",
  });
  const form = h(
    "form",
    { class: "bar" },
    h("span", { class: "label" }, "Filter"),
    chips,
    h("span", { class: "adder" }, which, value, h("button", {}, "Add")),
  );
  which.addEventListener("change", () => value.setAttribute("placeholder", DIMENSIONS[valuesOf(form).dimension][1]));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    change({ [valuesOf(form).dimension]: valuesOf(form).value });
  });
  return form;
}

/** The address that filters by a row. @param {Conversation} item */
function narrowed({ key }) {
  const before = givenFilters();
  const known = Object.entries(key).filter(
    ([dimension, value]) => value !== null && before[dimension] !== String(value),
  );
  const filters = { ...before, ...Object.fromEntries(known.map(([dimension, value]) => [dimension, String(value)])) };
  const open = [String(Object.keys(key)), ...NEXT].map((all) => all.split(",").filter((it) => !(it in filters)));
  return known.length ? changed({ ...filters, group_by: String(open.find((it) => it.length) ?? PAIRS) }) : null;
}

/** @param {Query} query */
function downloader(query) {
  const button = h("button", { type: "button" }, "Download CSV");
  button.addEventListener("click", async () => {
    try {
      /** @type {Conversation[]} */
      const items = await all("traffic", { ...query, ...shownRange() });
      const hasEstimates = items.some((it) => it.sampled);
      const titles = [...String(query.group_by).split(","), "bytes", "packets", "bps", "sampled"];
      const lines = items.map((it) => [...Object.values(it.key), it.bytes, it.packets, it.bps, String(it.sampled)]);
      download(
        "traffic.csv",
        [titles, ...lines].map((line) => (hasEstimates ? line : line.slice(0, -1))),
      );
      show(button, "Download CSV");
    } catch {
      show(button, "It failed; try again");
    }
  });
  return button;
}

/** A link to a time three times as long, if the page has a fixed one. */
function zoomOut() {
  const [from, to] = [params().from, params().to].map(Number);
  return from < to && h("a", { href: changed({ from: 2 * from - to, to: 2 * to - from }) }, "Zoom out");
}

/** @type {View} */
export function explore(root) {
  const [filters, isSankey] = [givenFilters(), params().chart === "sankey"];
  const dimensions = [...new Set((params().group_by || PAIRS).split(",").filter(Boolean))];
  const query = { ...filters, group_by: String(dimensions) };
  const { plot, list, refresh } = breakdown({ query, rows: ROWS, isSankey, open: narrowed });
  const tabs = Object.entries({ "Over time": null, Sankey: "sankey" }).map(([text, chart]) =>
    h("a", { href: changed({ chart }), "aria-current": isSankey === Boolean(chart) ? "true" : null }, text),
  );
  const [chips, events] = [h("span", { class: "chips" }), h("div")];
  const hint = isSankey ? `The ${ROWS} largest groups.` : "Drag across the chart to zoom into a time.";
  root.append(
    h(
      "section",
      { class: "card" },
      h(
        "div",
        { class: "bar" },
        h("h1", { tabindex: -1, "data-start": "" }, "Explore"),
        h("span", { class: "tabs" }, ...tabs),
        zoomOut(),
        downloader(query),
      ),
      grouping(dimensions),
      filtering(chips),
      plot,
      note(`${hint} Click a row to filter by it.`),
      events,
      list,
    ),
  );
  /** @param {ReturnType<namer>} name */
  const showFilters = (name) => {
    const one = (/** @type {[string, string]} */ [dimension, value]) => {
      const text = name(dimension, value);
      const shown = isHost(dimension) ? h("a", { href: href("host", { name: value }) }, text) : text;
      return chip(h("span", {}, `${titleOf(dimension)}: `, shown), text, changed({ [dimension]: null }));
    };
    show(chips, ...Object.entries(filters).map(one));
  };
  const hasPorts = ["link", "ingress"].some((it) => it in filters || dimensions.includes(it));
  return async (network) => {
    /** @type {[Alert[], Link[], Edge[]]} */
    const [alerts, links, edges] = await Promise.all([
      some("alerts", { ...shownRange(), limit: 100 }),
      hasPorts ? all("links") : [],
      hasPorts ? all("edges") : [],
    ]);
    const name = namer(network, [...links, ...edges]);
    showFilters(name);
    const fits = (/** @type {Alert} */ { filter }) =>
      ["link", "ingress"].every((it) => !filters[it] || filter[it] === filters[it]);
    const line = (/** @type {Alert} */ it) =>
      h(
        "p",
        {},
        h("a", { href: alertHref(it), class: it.ended ? null : "bad" }, `Alert at ${moment(it.started)}`),
        `: ${it.summary}`,
      );
    // The longest alerts say most about the chart.
    const length = (/** @type {Alert} */ it) => (it.ended ?? network.status.now) - it.started;
    const longest = alerts.filter(fits).sort((a, b) => length(b) - length(a));
    const more = longest.length - SHOWN_ALERTS;
    const others = more > 0 && h("p", {}, h("a", { href: href("alerts") }, counted(more, "more alert", "more alerts")));
    show(events, ...longest.slice(0, SHOWN_ALERTS).map(line), others);
    await refresh(name);
  };
}
