// The switches' health, and the age of their data.

import { card, h, note, show, table } from "../dom.js";
import { count, duration, moment } from "../format.js";
import { href } from "../place.js";

/** @import {Switch, View} from "../api.js" */

/** @param {Switch} it */
const isWell = (it) => it.connected && !it.stale;

/** @param {Switch} it */
export function healthOf(it) {
  return h(
    "span",
    { class: isWell(it) ? "good" : "bad" },
    it.connected ? (it.stale ? "not answering" : "connected") : "disconnected",
  );
}

/** @type {View} */
export function switches(root) {
  const list = h("div");
  root.append(
    card(
      "Switches",
      note("As they are now. A switch whose flows are all read elsewhere is not asked, so its data can be old."),
      list,
    ),
  );
  return async ({ switches, name }) => {
    const rows = switches
      .toSorted((a, b) => Number(isWell(a)) - Number(isWell(b)))
      .map((it) => [
        h("a", { href: href("map", { switch: it.dpid }) }, name(it.dpid)),
        it.dpid,
        healthOf(it),
        moment(it.since),
        duration(it.age),
        count(it.rules),
        `${it.ports.filter((port) => port.up).length} of ${it.ports.length}`,
        `${it.model ?? "unknown"}, OpenFlow ${it.version}`,
        Object.entries(it.faults)
          .map(([fault, times]) => `${count(times)} × ${fault}`)
          .join(", ") || "none",
      ]);
    const titles = ["Name", "Datapath id", "State", "Since", ">Age of data", ">Rules", ">Ports up", "Model", "Faults"];
    show(list, table(titles, rows, "No switch is attached; the map says how to attach one."));
  };
}
