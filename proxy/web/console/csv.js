// Rows as a file that Excel opens as it is meant: UTF-8, numbers as numbers, and text as text.

import { moment } from "./format.js";

const FORMULA = /^\s*[=+\-@＝＋－＠]|^['\t\r]/;
// Excel would drop a leading zero, round a long id, or make a date of it. A short number is safe.
const REREAD = /^(?![1-9]\d{0,10}$)\s*[\d.]([\d.,:/\s%-]|e[+-]?\d)*$/i;

function cell(value) {
  if (value instanceof Date) return moment(value.toISOString());
  if (typeof value !== "string") return value ?? "";
  return `"${FORMULA.test(value) || REREAD.test(value) ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

export const line = (values) => `${values.map(cell).join(",")}\r\n`;

export function save(name, lines) {
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv;charset=utf-8" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
