// Hosts, ports and switches whose name or address has some text.

import { all, some } from "../api.js";
import { LOCAL, namer } from "../dimensions.js";
import { card, h, note, show, table } from "../dom.js";
import { isolated } from "../edges.js";
import { portKey } from "../format.js";
import { href, params } from "../place.js";

/** @import {Edge, Host, Link, View} from "../api.js" */
/** @import {Child} from "../dom.js" */

const MOST = 30;

/** @param {string} title @param {string[]} titles @param {Child[][]} rows */
function section(title, titles, rows) {
  const more = rows.length > MOST && note("There are more; type more of the name.");
  return rows.length > 0 && h("div", {}, h("h2", {}, title), table(titles, rows.slice(0, MOST), ""), more);
}

/** @type {View} */
export function search(root) {
  const [text, list] = [(params().q ?? "").trim(), h("div")];
  root.append(card(text ? `Search for ${isolated(text)}` : "Search", list));
  const has = (/** @type {(string | null | undefined)[]} */ ...names) =>
    names.some((it) => it?.toLowerCase().includes(text.toLowerCase()));
  const link = (/** @type {string} */ name, /** @type {string} */ address) => h("a", { href: address }, isolated(name));
  return async (network) => {
    /** @type {[Host[], Edge[], Link[]]} */
    const [hosts, edges, links] = await Promise.all([
      some("hosts", { search: text, limit: MOST + 1 }),
      all("edges"),
      all("links"),
    ]);
    const farEnds = new Map(links.map(({ src, dst }) => [portKey(src), network.name(dst.dpid)]));
    const [name, byPort] = [namer(network, []), new Map(edges.map((edge) => [portKey(edge), edge]))];
    const spellings = (/** @type {string} */ dpid) => [network.name(dpid), dpid, `0x${dpid.replace(/^0+(?=.)/, "")}`];
    const ports = network.switches.flatMap(({ dpid, ports }) =>
      ports.flatMap(({ port, name }) => {
        const [key, number] = [portKey({ dpid, port }), port === LOCAL ? "LOCAL" : port];
        const [edge, places] = [byPort.get(key), spellings(dpid).map((it) => `${it}:${number}`)];
        const isFound = has(name, edge?.name, edge?.peer, edge?.remote_ip) || (text.includes(":") && has(...places));
        return isFound
          ? [{ key, name: edge?.name ?? name, place: places[0], peer: edge?.peer ?? farEnds.get(key) }]
          : [];
      }),
    );
    const sections = [
      section(
        "Hosts",
        ["Name", "IP address", "Ethernet address", "Behind"],
        hosts.map((it) => [
          link(it.name, href("host", { name: it.name })),
          it.address,
          it.mac,
          it.port && name("ingress", it.port),
        ]),
      ),
      section(
        "Ports",
        ["Name", "Port", "Leads to", "Traffic"],
        ports
          .slice(0, MOST + 1)
          .map(({ key, name, place, peer }) => [
            link(name, href("explore", { link: key })),
            isolated(place),
            isolated(peer ?? ""),
            h(
              "span",
              {},
              link("out", href("explore", { link: key })),
              ", ",
              link("in", href("explore", { ingress: key })),
            ),
          ]),
      ),
      section(
        "Switches",
        ["Name", "Datapath id", "Traffic"],
        network.switches
          .filter(({ dpid }) => has(...spellings(dpid)))
          .map(({ dpid }) => [
            link(network.name(dpid), href("map", { switch: dpid })),
            dpid,
            link("through it", href("explore", { switch: dpid })),
          ]),
      ),
    ];
    show(
      list,
      ...sections,
      !sections.some(Boolean) && note("No host, port or switch has that in its name or address."),
    );
  };
}
