// Charts, in the page's colours. The library is large, so it is fetched when the first one is drawn.

import { h } from "./dom.js";
import { moment } from "./format.js";
import { change } from "./place.js";

/** @type {Promise<unknown> | undefined} */
let loaded;

/** A colour of the style sheet, as it is in this theme. @param {string} name */
export function colour(name) {
  const probe = document.body.appendChild(h("i", { style: `color: var(--${name})` }));
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}

/** The library reads some markup in labels. @param {string} text */
export function literal(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** @param {string} label What it shows, for those who cannot see it. @param {string} kind */
export function chart(label, kind = "") {
  return h("div", { class: `chart ${kind}`, role: "img", "aria-label": label });
}

/** Frees the charts within an element. @param {Element} root */
export function forget(root) {
  root.querySelectorAll(".js-plotly-plot").forEach((element) => Plotly.purge(/** @type {HTMLElement} */ (element)));
}

/**
 * @param {HTMLElement} element
 * @param {Plotly.Data[]} data
 * @param {Partial<Plotly.LayoutAxis>} xaxis
 * @param {Partial<Plotly.LayoutAxis>} yaxis
 * @param {Partial<Plotly.Layout>} more
 */
export async function draw(element, data, xaxis, yaxis, more = {}) {
  loaded ??= new Promise((resolve, reject) => {
    const script = document.head.appendChild(h("script", { src: "plotly.js" }));
    script.onload = resolve;
    script.onerror = () => {
      loaded = undefined;
      reject(new Error("the charts cannot be fetched"));
    };
  });
  await loaded;
  if (!element.isConnected) return;
  const [gridcolor, paper] = [colour("line"), colour("card")];
  const axis = { gridcolor, linecolor: gridcolor, zerolinecolor: gridcolor, automargin: true };
  /** @type {Partial<Plotly.Layout>} */
  const layout = {
    font: { family: "system-ui, sans-serif", color: colour("faint") },
    paper_bgcolor: paper,
    plot_bgcolor: paper,
    margin: { t: 10, r: 10, b: 25, l: 40 },
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    uirevision: "kept",
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...more,
  };
  await Plotly.react(element, data, layout, { responsive: true, displayModeBar: false });
}

/**
 * Draws rates over time. Dragging across a time makes it the page's range.
 * @param {HTMLElement} element
 * @param {string} unit
 * @param {Plotly.Data[]} data
 * @param {Partial<Plotly.Layout>} more
 */
export async function drawRates(element, unit, data, more = {}) {
  // Drawing anew would end a drag.
  if (element.classList.contains("js-plotly-plot") && document.querySelector(".dragcover")) return;
  const isNew = !element.classList.contains("js-plotly-plot");
  await draw(
    element,
    data,
    { type: "date" },
    { rangemode: "tozero", tickformat: "~s", ticksuffix: unit, fixedrange: true },
    more,
  );
  if (!isNew || !element.isConnected) return;
  /** @type {Plotly.PlotlyHTMLElement} */ (element).on("plotly_relayout", (event) => {
    const [from, to] = [event["xaxis.range[0]"], event["xaxis.range[1]"]].map(
      (time) => new Date(String(time).replace(" ", "T")).getTime() / 1000,
    );
    if (from < to) change({ range: null, from: Math.floor(from), to: Math.ceil(to) });
  });
}

/**
 * Lines over time. Where points are missing for more than three times their usual distance, so is the line.
 * @param {HTMLElement} element
 * @param {string} unit
 * @param {number[]} times
 * @param {{name: string, colour: string, values: (number | null)[], dash?: Plotly.Dash}[]} lines
 */
export function drawOverTime(element, unit, times, lines) {
  const gaps = times.slice(1).map((time, index) => time - times[index]);
  const usual = gaps.toSorted((a, b) => a - b)[gaps.length >> 1];
  /** @template T @param {T[]} values */
  const broken = (values) => values.flatMap((value, index) => (gaps[index] > usual * 3 ? [value, null] : [value]));
  const data = lines.map(({ name, values, dash, ...line }) => ({
    name: literal(name),
    x: broken(times.map(moment)),
    y: broken(values),
    mode: times.length < 3 ? "lines+markers" : "lines",
    line: { color: colour(line.colour), width: 1.6, dash },
    hovertemplate: `%{y:.3s}${unit}`,
  }));
  return drawRates(element, unit, data);
}
