// One host: where it is attached, what it sends and gets, and with whom.

import { some } from "../api.js";
import { breakdown } from "../breakdown.js";
import { namer } from "../dimensions.js";
import { card, facts, h, note, show } from "../dom.js";
import { isolated } from "../edges.js";
import { href, params } from "../place.js";

/** @import {Host, Network, View} from "../api.js" */

/** @param {Network} network @param {string} port */
function attachment(network, port) {
  const link = (/** @type {string} */ text, /** @type {string} */ address) => h("a", { href: address }, text);
  const [dpid, number] = port.split(":");
  const own = network.switches.find((it) => it.dpid === dpid)?.ports.find((it) => it.port === +number);
  return h(
    "span",
    {},
    link(isolated(network.name(dpid)), href("map", { switch: dpid })),
    ", ",
    link(`port ${number}${own ? ` (${isolated(own.name)})` : ""}`, href("explore", { ingress: port })),
  );
}

/** @type {View} */
export function host(root) {
  const [name, about] = [params().name ?? "", h("div")];
  const sides = [
    ["Sends", "src_host", "dst_host"],
    ["Gets", "dst_host", "src_host"],
  ].map(([title, own, other]) => {
    const query = { [own]: name, group_by: other };
    const part = breakdown({
      query,
      rows: 12,
      size: "low",
      open: ({ key }) => (key[other] === null ? null : href("host", { name: key[other] })),
    });
    const heading = h(
      "div",
      { class: "bar" },
      h("h1", {}, title),
      h("a", { href: href("explore", query) }, `Explore what it ${title.toLowerCase()}`),
    );
    return { ...part, element: h("section", { class: "card" }, heading, part.plot, part.list) };
  });
  const head = card(isolated(name) || "No host is chosen", about);
  root.append(head, name && h("div", { class: "split even" }, ...sides.map((side) => side.element)));
  return async (network) => {
    if (!name) return;
    /** @type {Host[]} */
    const [first] = await some("hosts", { search: name, limit: 1 });
    const known = [first?.name, first?.address, first?.mac].some((it) => it?.toLowerCase() === name.toLowerCase())
      ? first
      : null;
    show(
      about,
      known
        ? facts([
            ["Name", known.name !== name && isolated(known.name)],
            ["Behind", known.port ? attachment(network, known.port) : "no port that is known here"],
            ["IP address", known.address],
            ["Ethernet address", known.mac],
          ])
        : note("Nothing is known of where this host is."),
    );
    await Promise.all(sides.map((side) => side.refresh(namer(network, []))));
  };
}
