// Where the user is. All of it is in the address, so a link to what is on the screen can be shared.

import { h, valuesOf } from "./dom.js";

/** @import {Query} from "./api.js" */

/** The parameters that go along from one view to the next. */
const KEPT = ["range", "from", "to", "machine"];

export function viewName() {
  const name = location.hash.match(/^#\/(\w+)/)?.[1] ?? "map";
  // Addresses that people have kept may call Explore this.
  return name === "traffic" ? "explore" : name;
}

/** @returns {Record<string, string>} */
export function params() {
  return Object.fromEntries(new URLSearchParams(location.hash.split("?")[1] ?? ""));
}

/** The address of a view, for the same time range and machine. @param {string} view @param {Query} more */
export function href(view, more = {}) {
  const kept = Object.fromEntries(Object.entries(params()).filter(([key]) => KEPT.includes(key)));
  const given = Object.entries({ ...kept, ...more }).flatMap(([key, value]) => (value ? [[key, String(value)]] : []));
  const search = String(new URLSearchParams(given)).replaceAll("%3A", ":");
  return `#/${view}${search && "?"}${search}`;
}

/** Changes some parameters of this view. @param {Query} changes */
export function change(changes) {
  location.hash = href(viewName(), { ...params(), ...changes });
}

/** The chosen time range as the API takes it, or null for now. @returns {Query?} */
export function range() {
  const { range, from, to } = params();
  if (from || to) return { from, to };
  return range ? { from: `-${range}` } : null;
}

/** The same for a chart, which shows the last minutes if it is now. */
export function chartRange() {
  return range() ?? { from: "-5m" };
}

/** A form whose fields are parameters of this view. @param {HTMLElement[]} fields */
export function filters(...fields) {
  const form = h("form", { class: "fields" }, ...fields, h("button", {}, "Apply"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    change(valuesOf(form));
  });
  form.addEventListener("change", (event) => event.target instanceof HTMLSelectElement && change(valuesOf(form)));
  return form;
}
