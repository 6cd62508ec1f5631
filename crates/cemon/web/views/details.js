// What stands beside the map: the busiest links, or the link, flow or switch that is chosen.

import { all, call } from "../api.js";
import { chart, drawOverTime } from "../charts.js";
import { facts, h, note, show, table } from "../dom.js";
import { flowTable, largest } from "../flow-table.js";
import { count, describe, duration, fieldsText, moment, percent, portKey, rate, size } from "../format.js";
import { chartRange, href, params, range } from "../place.js";
import { healthOf } from "./switches.js";

/** @import {Flow, Link, Network} from "../api.js" */
/** @typedef {(network: Network, links: Link[], flow?: Flow) => Promise<void>} Refresh */

/** @param {Network} network @param {Link} link */
const nameOf = ({ name }, link) => `${name(link.src.dpid)} → ${name(link.dst.dpid)}`;

/** @param {Network} network @param {Link[]} links */
function linkTable(network, links) {
  const busiest = links.toSorted((a, b) => (b.bps ?? -1) - (a.bps ?? -1)).slice(0, 16);
  const rows = busiest.map((link) => [
    h("a", { href: href("map", { link: portKey(link.src) }) }, nameOf(network, link)),
    rate(link.bps),
    percent(link.utilization),
  ]);
  return table(
    ["Link", range() ? ">Mean rate" : ">Rate", ">Used"],
    rows,
    "No link is known. Give them with --topology, or see the flows.",
  );
}

/** @param {HTMLElement} title @param {HTMLElement} body @returns {Refresh} */
function ofNetwork(title, body) {
  return async (network, links) => {
    show(title, "Busiest links");
    show(body, linkTable(network, links));
  };
}

/** @param {HTMLElement} title @param {HTMLElement} body @returns {Refresh} */
function ofLink(title, body) {
  const key = params().link;
  const [summary, history, flows] = [h("div"), chart("The link's load over time", "low"), h("div")];
  body.append(summary, history, h("h2", {}, h("a", { href: href("flows", { link: key }) }, "Flows on it")), flows);
  return async (network, links) => {
    /** @type {[{time: number, bps: number?}[], Flow[]]} */
    const [points, found] = await Promise.all([
      all("links/history", { link: key, ...chartRange() }),
      largest({ link: key, limit: 10 }),
    ]);
    const link = links.find((link) => portKey(link.src) === key);
    show(title, link ? nameOf(network, link) : `${key}, which is not up`);
    if (link) {
      const port = network.switches
        .find((it) => it.dpid === link.src.dpid)
        ?.ports.find((it) => it.port === link.src.port);
      const back = h("a", { href: href("map", { link: portKey(link.dst) }) }, "the other direction");
      const used = link.capacity === null ? "" : `, ${percent(link.utilization)} of ${rate(link.capacity)}`;
      show(
        summary,
        facts([
          [range() ? "Mean rate" : "Rate", rate(link.bps) + used],
          ["Carried", size(link.bytes) + (range() ? "" : `, as of ${duration(link.age)} ago`)],
          ["Port", h("span", {}, `${link.src.port} (${port?.name ?? "?"}); see `, back)],
        ]),
      );
    }
    show(flows, flowTable(found, null));
    const values = points.map((point) => point.bps);
    await drawOverTime(
      history,
      "bit/s",
      points.map((point) => point.time),
      [{ name: "Load", colour: "accent", values }],
    );
  };
}

/** A button that compares the two ends of a flow. @param {string} id */
function lossProbe(id) {
  const [button, result] = [h("button", { type: "button" }, "Measure loss"), h("span", { role: "status" })];
  button.addEventListener("click", async () => {
    show(result, "Reading both ends…");
    try {
      /** @type {{lost: number, sent: number, ratio: number?, margin: number}} */
      const { lost, sent, ratio, margin } = await call(`flows/${encodeURIComponent(id)}/loss`);
      show(
        result,
        `${count(lost)} of ${count(sent)} packets (${percent(ratio)})${margin ? `, give or take ${count(margin)}` : ""}`,
      );
    } catch (error) {
      show(result, error instanceof Error ? error.message : "It failed.");
    }
  });
  return h("p", {}, button, " ", result);
}

/** @param {HTMLElement} title @param {HTMLElement} body @returns {Refresh} */
function ofFlow(title, body) {
  const [summary, probe] = [h("div"), lossProbe(params().flow)];
  body.append(summary, probe);
  return async ({ name }, _, flow) => {
    probe.hidden = !flow || Boolean(flow.ended) || flow.join.rules < 2;
    show(title, flow ? describe(flow.match) : "No such flow");
    if (!flow) return show(summary, note("It is not in the history, or no longer."));
    const lasted = flow.ended && `${moment(flow.ended)}${flow.tail_unmeasured ? ", without final counters" : ""}`;
    show(
      summary,
      facts([
        ["Rate", !flow.ended && rate(flow.bps)],
        ["Total", flow.age === null ? "not read yet" : `${size(flow.bytes)} in ${count(flow.packets)} packets`],
        ["Path", flow.path.map(name).join(" → ")],
        [
          "Read at",
          !flow.ended && (flow.read_at ? `${name(flow.read_at)}, ${duration(flow.age)} ago` : "no switch just now"),
        ],
        ["Started", moment(flow.started)],
        ["Ended", lasted || null],
        ["Match", fieldsText(flow.match) || "any packet"],
        ["Rules", flow.join.why],
      ]),
    );
  };
}

/** @param {HTMLElement} title @param {HTMLElement} body @returns {Refresh} */
function ofSwitch(title, body) {
  const dpid = params().switch;
  return async (network, links) => {
    const [flows, own] = [await largest({ switch: dpid, limit: 8 }), network.switches.find((it) => it.dpid === dpid)];
    show(title, network.name(dpid));
    show(
      body,
      facts([
        ["Datapath id", dpid],
        ["State", own ? healthOf(own) : "it has never attached"],
        ["Rules", own ? count(own.rules) : null],
      ]),
      linkTable(
        network,
        links.filter((link) => link.src.dpid === dpid),
      ),
      h("h2", {}, h("a", { href: href("flows", { switch: dpid }) }, "Flows through it")),
      flowTable(flows, null),
    );
  };
}

/** @param {HTMLElement} root @returns {Refresh} */
export function details(root) {
  const { link, flow, switch: dpid } = params();
  const [title, body] = [h("h1", { tabindex: -1, "data-start": "" }), h("div")];
  const kind = (link && ofLink) || (flow && ofFlow) || (dpid && ofSwitch) || ofNetwork;
  root.append(title, body, ...(kind === ofNetwork ? [] : [h("p", {}, h("a", { href: href("map") }, "All links"))]));
  return kind(title, body);
}
