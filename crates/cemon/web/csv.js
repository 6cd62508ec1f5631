// Hands a table to the browser as a file.

import { h } from "./dom.js";

/** Text that a spreadsheet would take for a formula gets a `'` before it. @param {string | number | null} value */
function field(value) {
  if (typeof value !== "string") return String(value ?? "");
  const text = /^[=+\-@\t\r]/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** @param {string} name @param {(string | number | null)[][]} rows */
export function download(name, rows) {
  const file = new Blob(
    rows.map((row) => `${row.map(field).join(",")}\r\n`),
    { type: "text/csv" },
  );
  const href = URL.createObjectURL(file);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
