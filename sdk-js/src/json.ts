/** JSON that keeps whole numbers beyond 2^53 exact, as bigints. A rule may list 64-bit ids. */

import { randomUUID } from "node:crypto";

const MARK = `bigint-${randomUUID()}:`;
const MARKED = new RegExp(`"${MARK}(-?[0-9]+)"`, "g");
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?[0-9][0-9.eE+-]*/g;

export function parse(text: string): unknown {
  if (!/[0-9]{16}/.test(text)) return JSON.parse(text);
  const isLong = (token: string) => /^-?[0-9]{16,}$/.test(token) && !Number.isSafeInteger(Number(token));
  const marked = text.replace(STRING_OR_NUMBER, (token) => (isLong(token) ? `"${MARK}${token}"` : token));
  return JSON.parse(marked, (_, value: unknown) =>
    typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value,
  );
}

export function stringify(document: unknown): string {
  const marked = JSON.stringify(document, (_, value: unknown) => {
    // JSON.stringify would round such a number's digits, and they would be read back as exact.
    const isLong = typeof value === "number" && Number.isInteger(value) && !Number.isSafeInteger(value);
    return isLong || typeof value === "bigint" ? `${MARK}${BigInt(value)}` : value;
  });
  return marked.replace(MARKED, "$1");
}
