// Quantities and names as text. What is not known is a dash.

/** @import {End, Match} from "./api.js" */

const UNKNOWN = "–";

/** @param {number?} value @param {string} unit */
function scaled(value, unit) {
  if (value === null) return UNKNOWN;
  const power = Math.max(0, Math.min(4, Math.floor(Math.log10(value * 1.00005) / 3)));
  return `${(value / 1000 ** power).toFixed(power ? 1 : 0)} ${["", "k", "M", "G", "T"][power]}${unit}`;
}

/** @param {number?} bps */
export const rate = (bps) => scaled(bps, "bit/s");

/** @param {number?} bytes */
export const size = (bytes) => scaled(bytes, "B");

/** @param {number} value */
export const count = (value) => value.toLocaleString("en");

/** @param {number} value @param {string} one @param {string} many */
export const counted = (value, one, many) => `${count(value)} ${value === 1 ? one : many}`;

/** @param {number?} share */
export const percent = (share) => (share === null || !isFinite(share) ? UNKNOWN : `${(share * 100).toFixed(1)}%`);

/** @param {number?} seconds */
export function duration(seconds) {
  if (seconds === null) return UNKNOWN;
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} d`;
}

/** In the browser's time zone, as `2026-12-20 08:00:00`. @param {number} seconds Since 1970. */
export function moment(seconds) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date((seconds - offset) * 1000).toISOString().slice(0, 19).replace("T", " ");
}

/** @param {End} end */
export const portKey = (end) => `${end.dpid}:${end.port}`;

/** @param {Record<string, unknown>} fields */
export function fieldsText(fields) {
  return Object.entries(fields)
    .map(([name, value]) => `${name}=${value}`)
    .join(" ");
}

/** A five-tuple as `udp 10.0.0.1:53 → 10.0.0.2:4000`, and any other match field by field. @param {Match} match */
export function describe(match) {
  const protocol = ["tcp", "udp", "sctp"].find((name) => `${name}_src` in match && `${name}_dst` in match);
  const ends = ["src", "dst"].map((side) => {
    const address = match[`ipv4_${side}`] ?? (match[`ipv6_${side}`] && `[${match[`ipv6_${side}`]}]`);
    return address && `${address}:${match[`${protocol}_${side}`]}`;
  });
  return protocol && ends.every(Boolean) ? `${protocol} ${ends.join(" → ")}` : fieldsText(match) || "any packet";
}
