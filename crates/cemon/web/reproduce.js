// Draws the plots of `cemon reproduce` from the data in its page.

/**
 * @typedef {{title: string, log: boolean}} Axis
 * @typedef {{series: string, setting: string, seed: number, x: number, y: number}} Point
 * @typedef {{title: string, x: Axis | null, y: Axis, points: Point[]}} Plot
 * @typedef {{mean: number, least: number, most: number}} Spread
 * @typedef {{setting: string, x: Spread, y: Spread}} Mark
 */

/** The series that recur have one look throughout. @type {Record<string, [string, Plotly.Dash]>} */
const LOOKS = {
  "per-flow": ["#d55e00", "solid"],
  "per-flow-random": ["#e69f00", "dash"],
  "poll-all": ["#8c564b", "dashdot"],
  mcps: ["#0072b2", "solid"],
  best: ["#009e73", "solid"],
  "best, cookies": ["#00553e", "dash"],
  "best, the paper's requests": ["#56b4e9", "dash"],
  floor: ["#000000", "dot"],
  "true load": ["#00000033", "solid"],
  auto: ["#000000", "dash"],
};
const OTHERS = ["#cc79a7", "#0072b2", "#e69f00", "#d55e00", "#7b52c9", "#999999"];

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => string} key
 * @returns {[string, T[]][]}
 */
function grouped(items, key) {
  /** @type {Map<string, T[]>} */
  const groups = new Map();
  for (const item of items) groups.set(key(item), [...(groups.get(key(item)) ?? []), item]);
  return [...groups];
}

/** @param {number[]} values @returns {Spread} */
function spread(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  return { mean, least: Math.min(...values), most: Math.max(...values) };
}

/** The points of a series, with the seeds taken together. @param {Point[]} points @returns {Mark[]} */
function marks(points) {
  return grouped(points, (point) => point.setting || String(point.x))
    .map(([, seeds]) => ({
      setting: seeds[0].setting,
      x: spread(seeds.map((point) => point.x)),
      y: spread(seeds.map((point) => point.y)),
    }))
    .sort((a, b) => a.x.mean - b.x.mean);
}

/** @param {Spread[]} spreads @param {string} color @returns {Plotly.ErrorBar} */
function bars(spreads, color) {
  const array = spreads.map(({ mean, most }) => most - mean);
  const arrayminus = spreads.map(({ mean, least }) => mean - least);
  return { type: "data", array, arrayminus, color, thickness: 1, width: 2 };
}

/**
 * @param {Plot} plot
 * @param {string} name
 * @param {Mark[]} own
 * @param {[string, Plotly.Dash]} look
 * @returns {Plotly.Data[]}
 */
function traces(plot, name, own, [color, dash]) {
  const [xs, ys] = [own.map((mark) => mark.x), own.map((mark) => mark.y)];
  const [x, y] = [xs.map(({ mean }) => mean), ys.map(({ mean }) => mean)];
  if (!plot.x) {
    const label = name.replace(", ", ",<br>").replace("-random", ",<br>random");
    return [{ type: "bar", x: [label], y, name, marker: { color }, error_y: bars(ys, "#1c2330"), showlegend: false }];
  }
  /** @type {Partial<Plotly.PlotData>} */
  const line = { x, y, name, legendgroup: name, line: { color, dash, width: 2 }, marker: { color, size: 6 } };
  if (name === "true load") return [{ ...line, mode: "none", fill: "tozeroy", fillcolor: color }];
  if (own.some((mark) => mark.setting)) {
    const [text, faint] = [own.map((mark) => mark.setting), `${color}55`];
    return [{ ...line, mode: "lines+markers", text, error_x: bars(xs, faint), error_y: bars(ys, faint) }];
  }
  /** @type {Plotly.Data} */
  const band = {
    x: [...x, ...x.toReversed()],
    y: [...ys.map(({ least }) => least), ...ys.map(({ most }) => most).toReversed()],
    mode: "none",
    fill: "toself",
    fillcolor: `${color}22`,
    legendgroup: name,
    showlegend: false,
    hoverinfo: "skip",
  };
  return [band, { ...line, mode: x.length > 2 && x.length < 15 ? "lines+markers" : "lines" }];
}

/** @param {Axis} axis @returns {Partial<Plotly.LayoutAxis>} */
function scale({ title, log }) {
  const common = { title: { text: title, standoff: 8 }, gridcolor: "#eceef2", automargin: true };
  return log ? { ...common, type: "log", dtick: 1 } : common;
}

/** @param {Element} parent @param {Plot} plot */
function draw(parent, plot) {
  let others = 0;
  const data = grouped(plot.points, (point) => point.series).flatMap(([name, points]) =>
    traces(plot, name, marks(points), LOOKS[name] ?? [OTHERS[others++ % OTHERS.length], "solid"]),
  );
  const isShare = plot.y.title.startsWith("Accura");
  /** @type {Partial<Plotly.Layout>} */
  const layout = {
    title: { text: plot.title, font: { size: 15 } },
    font: { family: "system-ui, sans-serif", size: 13, color: "#1c2330" },
    margin: { t: 40, r: 10, b: 50, l: 70 },
    xaxis: plot.x ? scale(plot.x) : { automargin: true, tickangle: 0, tickfont: { size: 11 } },
    yaxis: { ...scale(plot.y), rangemode: isShare ? "normal" : "tozero" },
    legend: { orientation: "h", y: -0.2, tracegroupgap: 0 },
  };
  void Plotly.newPlot(parent.appendChild(document.createElement("div")), data, layout, {
    responsive: true,
    displaylogo: false,
  });
}

/** @type {{name: string, plots: Plot[]}[]} */
const sections = JSON.parse(document.getElementById("data")?.textContent ?? "[]");
for (const { name, plots } of sections) {
  const parent = document.querySelector(`#${name} .plots`);
  if (parent) plots.forEach((plot) => draw(parent, plot));
}

export {};
