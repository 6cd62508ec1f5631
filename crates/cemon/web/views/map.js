// The network, with each link coloured by its load. The half of a link that starts at a switch is what that switch sends.

import { all, some } from "../api.js";
import { h, show } from "../dom.js";
import { allLinks, edgeName, isChosen, linkHref, linkName } from "../edges.js";
import { count, counted, percent, portKey, rate } from "../format.js";
import { arrange } from "../layout.js";
import { busiestBetween, chosenMachine, isGrouped, machinesOf } from "../machines.js";
import { href, params, range } from "../place.js";
import { details } from "./details.js";

/** @import {Edge, Flow, Link, Network, View} from "../api.js" */

/**
 * What the map has: its nodes apart from edge ports, the node of each switch, its links, and a remark on what it leaves out.
 * @typedef {{nodes: string[], nodeOf: (dpid: string) => string, areMachines: boolean, links: Link[], remark: string | false}} Drawing
 */

/** The shares at which a link gets the next colour. */
const LEVELS = [0.01, 0.2, 0.5, 0.8];
/** With more switches in sight than about this, only those that are chosen are named. */
const MOST_NAMED = 60;

/** The hosts, uplinks and tunnels that are drawn. */
const MOST_EDGES = 48;

/** Of many machines, those that are drawn only because they do not answer. */
const MOST_MISSING = 10;

/** The places of the switches, and the part in sight. They outlast a click, which opens the view anew. */
const scene = {
  key: "",
  points: /** @type {Map<string, number[]>} */ (new Map()),
  zoom: 1,
  x: 0,
  y: 0,
  ports: new Set([""]),
};

/**
 * The links to draw. Of many edge ports, those are drawn that have carried most, and those that are there already stay
 * unless another has carried twice as much.
 * @param {Link[]} links
 */
function drawn(links) {
  const edges = links.flatMap(({ edge, inward }) => (edge && inward ? [edge] : []));
  /** @param {Edge} edge */
  const weight = (edge) =>
    portKey(edge) === params().link
      ? Infinity
      : (1 + (edge.sent.bytes ?? 0) + (edge.received.bytes ?? 0)) * (scene.points.has(portKey(edge)) ? 2 : 1);
  const kept = new Set(edges.sort((a, b) => weight(b) - weight(a)).slice(0, MOST_EDGES));
  return links.filter(({ edge }) => !edge || kept.has(edge));
}

/** @param {Network} network @param {Link[]} links @param {string | undefined} machine The only one. @returns {Drawing} */
function bySwitch({ switches }, links, machine) {
  const [shown, own] = [drawn(links), switches.filter((it) => !machine || it.instance === machine)];
  const remark =
    shown.length < links.length && `; ${count((links.length - shown.length) / 2)} quieter ports are not drawn`;
  return { nodes: own.map((it) => it.dpid), nodeOf: (dpid) => dpid, areMachines: false, links: shown, remark };
}

/** Has a node for each machine, or with many for those that have the busiest links. @param {Network} network @param {Link[]} all @returns {Drawing} */
function byMachine(network, all) {
  const [{ links, hidden }, machines] = [busiestBetween(network, all, scene.ports), machinesOf(network)];
  scene.ports = new Set(links.map((link) => portKey(link.src)));
  const nodeOf = (/** @type {string} */ dpid) => network.machine(dpid) ?? dpid;
  const missing = (network.status.cluster?.missing ?? []).slice(0, MOST_MISSING);
  const nodes =
    machines.length > MOST_NAMED ? [...new Set([...missing, ...links.map((link) => nodeOf(link.src.dpid))])] : machines;
  const left = [
    machines.length > nodes.length && counted(machines.length - nodes.length, "machine", "machines"),
    hidden > 0 && "quieter links",
  ].filter(Boolean);
  return { nodes, nodeOf, areMachines: true, links, remark: left.length > 0 && `; not drawn: ${left.join(" and ")}` };
}

/** @param {Network} network @param {string} name @param {number[]} point @param {boolean} isNamed */
function machineNode({ status }, name, [x, y], isNamed) {
  const isMissing = status.cluster?.missing.includes(name);
  return h(
    "svg:a",
    { href: href("map", { machine: name }), tabindex: -1, class: isMissing ? "machine away" : "machine" },
    h("title", {}, isMissing ? `${name}: not answering` : `${name}: open this machine`),
    h("rect", { x: x - 7, y: y - 7, width: 14, height: 14, rx: 3 }),
    isNamed && h("text", { x, y: y - 12 }, short(name)),
  );
}

/** A host is a dot, and a port that leads to more than one is a square. @param {Link} link @param {Edge} edge @param {number[]} point @param {boolean} isNamed */
function edgeNode(link, edge, [x, y], isNamed) {
  const name = edgeName(edge);
  return h(
    "svg:a",
    { href: linkHref(link), tabindex: -1, class: edge.up || edge.kind === "internal" ? "edge" : "edge away" },
    h("title", {}, `${name}: ${edge.kind} port ${edge.name}`),
    edge.kind === "host"
      ? h("circle", { cx: x, cy: y, r: 5 })
      : h("rect", { x: x - 6, y: y - 6, width: 12, height: 12, rx: 2 }),
    isNamed && h("text", { x, y: y + 19 }, short(name), edge.kind === "tunnel" && " (tunnel)"),
  );
}

/** @param {string} name */
const short = (name) => (name.length > 20 ? `${name.slice(0, 19)}…` : name);

/** @param {Drawing} drawing */
function settle({ nodes, nodeOf, links }) {
  const dpids = [...new Set([...nodes, ...links.map((link) => nodeOf(link.src.dpid))])].sort();
  // A link that fails moves no switch.
  const key = `${dpids} ${Math.max(links.length, scene.key.startsWith(`${dpids} `) ? +scene.key.split(" ")[1] : 0)}`;
  if (key === scene.key) return;
  const index = new Map(dpids.map((dpid, at) => [dpid, at]));
  const pairs = links.map((link) => [link.src, link.dst].map((end) => index.get(nodeOf(end.dpid)) ?? 0));
  const points = arrange(dpids.length, pairs);
  Object.assign(scene, { key, points: new Map(dpids.map((dpid, at) => [dpid, points[at]])) });
}

/**
 * @param {HTMLElement} svg
 * @param {Network} network
 * @param {Drawing} drawing
 * @param {Flow | undefined} flow
 * @param {(link: Link) => number?} share
 */
function paint(svg, network, { links, nodeOf, areMachines }, flow, share) {
  const { width, height } = svg.getBoundingClientRect();
  const points = [...scene.points.values()];
  const [[left, right], [top, bottom]] = [0, 1].map((axis) =>
    [Math.min, Math.max].map((end) => end(...points.map((it) => it[axis]))),
  );
  const fit = [(width - 120) / (right - left || 1), (height - 70) / (bottom - top || 1)];
  // One direction may be stretched a little, to use the room.
  const [kx, ky] = fit.map((own) => Math.min(own, Math.min(...fit) * 1.8, 260) * scene.zoom);
  /** @param {string} dpid */
  const at = (dpid) => {
    const [x, y] = scene.points.get(dpid) ?? [0, 0];
    return [width / 2 + scene.x + (x - (left + right) / 2) * kx, height / 2 + scene.y + (y - (top + bottom) / 2) * ky];
  };
  const [chosen, isCrowded] = [params(), points.length / scene.zoom ** 2 > MOST_NAMED];

  /** @type {Map<string, number>} */
  const parallels = new Map();
  const lines = links.map((link) => {
    const [from, to] = [nodeOf(link.src.dpid), nodeOf(link.dst.dpid)];
    const [[ax, ay], [bx, by], own, pair] = [at(from), at(to), share(link), `${from} ${to}`];
    const rank = parallels.set(pair, (parallels.get(pair) ?? -1) + 1).get(pair) ?? 0;
    const aside = (rank * 9 * (from < to ? 1 : -1)) / (Math.hypot(bx - ax, by - ay) || 1);
    const [dx, dy] = [(ay - by) * aside, (bx - ax) * aside];
    const ends = { x1: ax + dx, y1: ay + dy, x2: ax + dx + (bx - ax) * 0.49, y2: ay + dy + (by - ay) * 0.49 };
    const [key, level] = [portKey(link.src), LEVELS.filter((level) => (own ?? 0) >= level).length];
    const isOnPath = flow?.exits.some((exit) => exit === key || exit === portKey(link.dst));
    const look = own === null ? { class: "unknown" } : { style: `stroke: var(--load-${level})` };
    const used = link.utilization === null ? "" : `, ${percent(link.utilization)}`;
    return h(
      "svg:a",
      {
        href: linkHref(link),
        tabindex: -1,
        class: isChosen(link, chosen) || isOnPath ? "chosen" : null,
      },
      h("title", {}, `${linkName(network, link)}: ${rate(link.bps)}${used}`),
      h("line", { ...ends, class: "reach" }),
      h("line", {
        ...ends,
        class: null,
        style: null,
        ...look,
        "stroke-width": (2 + level * 1.3) * (isCrowded ? 0.6 : 1),
      }),
    );
  });

  const healthy = new Set(network.switches.filter((it) => it.connected && !it.stale).map((it) => it.dpid));
  const inward = new Map(links.filter((link) => link.inward).map((link) => [link.src.dpid, link]));
  const nodes = [...scene.points.keys()].map((dpid) => {
    const link = inward.get(dpid);
    if (areMachines) return machineNode(network, dpid, at(dpid), points.length / scene.zoom ** 2 < 1.5 * MOST_NAMED);
    if (link?.edge) return edgeNode(link, link.edge, at(dpid), !isCrowded || dpid === chosen.link);
    const [[x, y], name] = [at(dpid), network.name(dpid)];
    const isMarked = dpid === chosen.switch || Boolean(flow?.path.includes(dpid));
    const marks = [!healthy.has(dpid) && "away", isMarked && "chosen", dpid === flow?.read_at && "read"];
    return h(
      "svg:a",
      { href: href("map", { switch: dpid }), tabindex: -1, class: marks.filter(Boolean).join(" ") },
      h("title", {}, healthy.has(dpid) ? name : `${name}: not answering`),
      h("circle", { cx: x, cy: y, r: isCrowded ? 4 : 8 }),
      (!isCrowded || isMarked) && h("text", { x, y: y - 14 }, short(name)),
    );
  });
  show(svg, h("g", {}, ...lines), h("g", {}, ...nodes));
}

/** Lets the wheel, a drag and three buttons move the view. @param {HTMLElement} svg @param {() => void} repaint */
function steering(svg, repaint) {
  /** @param {number} factor @param {number} x @param {number} y From the middle. */
  const zoom = (factor, x = 0, y = 0) => {
    const applied = Math.min(20, Math.max(1, scene.zoom * factor)) / scene.zoom;
    const kept = Number(scene.zoom * applied > 1.001);
    Object.assign(scene, {
      zoom: scene.zoom * applied,
      x: kept * (x + (scene.x - x) * applied),
      y: kept * (y + (scene.y - y) * applied),
    });
    repaint();
  };
  svg.addEventListener("wheel", (event) => {
    const box = svg.getBoundingClientRect();
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2);
  });
  let dragged = 0;
  svg.addEventListener("pointerdown", () => (dragged = 0));
  svg.addEventListener("pointermove", ({ buttons, movementX, movementY }) => {
    if (buttons !== 1) return;
    dragged += Math.hypot(movementX, movementY);
    Object.assign(scene, { x: scene.x + movementX, y: scene.y + movementY });
    repaint();
  });
  svg.addEventListener("click", (event) => dragged > 5 && event.preventDefault());
  svg.addEventListener("dragstart", (event) => event.preventDefault());
  const buttons = Object.entries({ "Zoom in": 1.5, "Zoom out": 1 / 1.5, Fit: 0 }).map(([text, factor]) => {
    const button = h("button", { type: "button" }, text);
    button.addEventListener("click", () => zoom(factor));
    return button;
  });
  return h("span", { class: "zoom" }, ...buttons.flatMap((button) => [button, " "]));
}

/** @type {View} */
export function map(root) {
  const svg = h("svg", {
    class: "map",
    role: "img",
    "aria-label": "Map of the network; the tables beside it have the same figures",
  });
  const [key, side] = [h("span", { class: "legend" }), h("section", { class: "card" })];
  let repaint = () => {};
  const legend = h(
    "div",
    { class: "legend" },
    key,
    steering(svg, () => repaint()),
  );
  root.append(h("div", { class: "split" }, h("section", { class: "card" }, svg, legend), side));
  const refreshDetails = details(side);
  return async (network) => {
    const [id, machine] = [params().flow, isGrouped(network) ? chosenMachine(network) : params().machine];
    const areMachines = isGrouped(network) && !machine;
    /** @type {[Link[], Flow[]]} */
    const [links, [flow]] = await Promise.all([
      areMachines ? all("links", range() ?? {}) : allLinks(machine),
      id ? some("flows", { ids: id, state: "all" }) : [],
    ]);
    const between = links.filter((link) => !link.edge);
    const [most, hasCapacities] = [
      links.reduce((most, link) => Math.max(most, link.bps ?? 0), 1),
      between.length > 0 && between.every((link) => link.capacity),
    ];
    // An edge port has no capacity, so it is measured against the largest that a link has.
    const full = hasCapacities ? Math.max(...between.map((link) => link.capacity ?? 0)) : most;
    /** @param {Link} link */
    const share = (link) => (link.bps === null ? null : link.bps / ((hasCapacities && link.capacity) || full));
    const drawing = areMachines ? byMachine(network, links) : bySwitch(network, links, machine);
    settle(drawing);
    repaint = () => paint(svg, network, drawing, flow, share);
    repaint();
    const swatches = [0, ...LEVELS].map((level, index) =>
      h("span", {}, h("i", { style: `background: var(--load-${index})` }), index ? `${level * 100}%+` : "idle"),
    );
    show(
      key,
      ...swatches,
      hasCapacities ? "of capacity, leaving each switch" : `of the busiest link (${rate(most)}), leaving each switch`,
      drawing.remark,
    );
    await refreshDetails(network, links, flow);
  };
}
