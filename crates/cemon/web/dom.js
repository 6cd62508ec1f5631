// Building and updating elements. Whatever comes from a switch is only ever set as text.

/** @typedef {Node | string | null | false} Child */

const DRAWN = new Set(["svg", "line", "circle", "rect", "text", "g", "title"]);

/**
 * @param {string} tag `svg:a` is a link within a drawing.
 * @param {Record<string, string | number | null>} attributes
 * @param {Child[]} children
 * @returns {HTMLElement}
 */
export function h(tag, attributes = {}, ...children) {
  const isDrawn = DRAWN.has(tag) || tag.startsWith("svg:");
  const space = isDrawn ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const element = /** @type {HTMLElement} */ (document.createElementNS(space, tag.replace("svg:", "")));
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null) element.setAttribute(name, String(value));
  }
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {Node} parent @param {Node[]} wanted */
function patch(parent, wanted) {
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.appendChild(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old instanceof Element && node instanceof Element) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    } else if (old.nodeValue !== node.nodeValue) old.nodeValue = node.nodeValue;
  });
}

/**
 * Gives an element these children, and changes only what differs, so that selected text stays selected.
 * The focus stays with its link, even if that moves to another row.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement?.getAttribute("href") : null;
  patch(parent, [...h("div", {}, ...children).childNodes]);
  if (focused && document.activeElement?.getAttribute("href") !== focused) {
    [...parent.querySelectorAll("a")]
      .find((link) => link.getAttribute("href") === focused)
      ?.focus({ preventScroll: true });
  }
}

/**
 * @param {string[]} titles One that starts with `>` heads a column of numbers.
 * @param {Child[][]} rows
 * @param {string} ifEmpty
 */
export function table(titles, rows, ifEmpty) {
  if (!rows.length) return note(ifEmpty);
  const kinds = titles.map((title) => ({ class: title.startsWith(">") ? "number" : null }));
  const head = h("tr", {}, ...titles.map((title, column) => h("th", kinds[column], title.replace(/^>/, ""))));
  const body = rows.map((row) => h("tr", {}, ...row.map((cell, column) => h("td", kinds[column], cell))));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, head), h("tbody", {}, ...body)));
}

/** @param {[string, Child][]} facts Those without a value are left out. */
export function facts(facts) {
  return h("dl", {}, ...facts.flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : [])));
}

/** @param {Child} text */
export function note(text) {
  return h("p", { class: "faint" }, text);
}

/** @param {string} title @param {Child[]} children */
export function card(title, ...children) {
  return h("section", { class: "card" }, h("h1", {}, title), ...children);
}

/**
 * A field of a form, with its label.
 * @param {string} label
 * @param {string} name
 * @param {string} value
 * @param {string | [string, string][]} kind An example for a text field, or the values and texts of a choice.
 */
export function field(label, name, value, kind) {
  if (typeof kind === "string") return h("label", {}, label, h("input", { name, value, placeholder: kind }));
  const options = kind.map(([own, text]) => h("option", { value: own, selected: own === value ? "" : null }, text));
  return h("label", {}, label, h("select", { name }, ...options));
}

/** The values of a form's fields. @param {HTMLElement} form @returns {Record<string, string>} */
export function valuesOf(form) {
  const entries = new FormData(/** @type {HTMLFormElement} */ (form)).entries();
  return Object.fromEntries([...entries].map(([name, value]) => [name, String(value).trim()]));
}
