/** The operators of a condition. Each turns the flag's value into a test, or throws. */

import { RE2JS } from "re2js";

/** Given an attribute that is present. */
export type Test = (value: unknown) => boolean;
type Exact = number | bigint;
type Version = { release: bigint[]; early: (bigint | string)[] };

const INTEGER = /^[+-]?[0-9]{1,300}$/;
const NUMBER = /^[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$/;
const LABELS = "[0-9A-Za-z-]+(?:\\.[0-9A-Za-z-]+)*";
const VERSION = new RegExp(`^[vV]?([0-9]+)(?:\\.([0-9]+))?(?:\\.([0-9]+))?(?:-(${LABELS}))?(?:\\+${LABELS})?$`);
/** Quoted text, an escape, a class of characters, or the opening of a named group. */
const PATTERN_PART = /\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?[a-z]+:\]|\\.|[^\]\\])*\]|\(\?P?<[^>]*>/gs;

export function text(value: unknown): string {
  if (typeof value !== "string") throw new TypeError("expected text");
  return value;
}

export function list(value: unknown): unknown[] {
  if (!Array.isArray(value)) throw new TypeError("expected a list");
  return value;
}

/** The value as a finite number, or null. Each number has one form: a bigint only beyond 2^53. */
function exact(value: unknown): Exact | null {
  if (typeof value === "string") {
    if (INTEGER.test(value)) return exact(BigInt(value));
    return NUMBER.test(value) ? exact(Number(value)) : null;
  }
  if (typeof value === "bigint") return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  if (typeof value !== "number" || !Number.isFinite(value)) return null;
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? BigInt(value) : value;
}

/** The form in which values are compared for equality, or null. Text is never taken for a number. */
function comparable(value: unknown): unknown {
  return typeof value === "string" || typeof value === "boolean" ? value : exact(value);
}

function oneOf(wanted: unknown): Test {
  const values = new Set(list(wanted).map(comparable));
  if (values.has(null)) throw new TypeError("expected text, a number, true or false");
  return (value) => values.has(comparable(value));
}

function not(test: Test): Test {
  return (value) => !test(value);
}

function contains(wanted: unknown): Test {
  const equals = oneOf([wanted]);
  return (value) => {
    if (typeof value === "string") return typeof wanted === "string" && value.includes(wanted);
    return (Array.isArray(value) || value instanceof Set) && [...value].some(equals);
  };
}

function affix(wanted: string, method: "startsWith" | "endsWith"): Test {
  return (value) => typeof value === "string" && value[method](wanted);
}

/** RE2, as in Python. JavaScript's own expressions read differently, and can take exponential time. */
function regex(wanted: unknown): Test {
  // re2js refuses some names of groups that RE2 takes, and no name matters here.
  const source = text(wanted).replace(PATTERN_PART, (part) => {
    if (part.startsWith("\\Q")) return part.endsWith("\\E") ? part : `${part}\\E`;
    return part.startsWith("(") ? "(?:" : part;
  });
  const pattern = RE2JS.compile(source);
  // RE2 searches bytes, so it also finds `\B` between the bytes of one character.
  const matchesInsideCharacter = source.includes("\\B") && RE2JS.compile(`\\A-(?:${source})-\\z`).test("--");
  return (value) =>
    typeof value === "string" && (pattern.test(value) || (matchesInsideCharacter && /\P{ASCII}/u.test(value)));
}

/** A test of order, on values that `read` can make sense of. */
function ordered<T>(read: (value: unknown) => T | null, holds: (value: T, limit: T) => boolean) {
  return (wanted: unknown): Test => {
    const limit = read(wanted);
    if (limit === null) throw new TypeError("expected a number or a version");
    return (value) => {
      const found = read(value);
      return found !== null && holds(found, limit);
    };
  };
}

function version(value: unknown): Version | null {
  const found = typeof value === "string" && value.length <= 256 ? VERSION.exec(value) : null;
  if (!found) return null;
  const early = found[4]?.split(".").map((label) => (/^[0-9]+$/.test(label) ? BigInt(label) : label));
  return { release: [1, 2, 3].map((at) => BigInt(found[at] ?? 0)), early: early ?? [] };
}

/** Negative if `left` comes first. Numbers come before words, and a list before a longer one. */
function compareLabels(left: (bigint | string)[], right: (bigint | string)[]): number {
  for (const [at, one] of left.entries()) {
    const other = right[at];
    if (other === undefined) break;
    if (typeof one !== typeof other) return typeof one === "bigint" ? -1 : 1;
    if (one !== other) return one < other ? -1 : 1;
  }
  return left.length - right.length;
}

/** In Semantic Versioning's order, where a pre-release comes before its release. */
function isEarlier(left: Version, right: Version): boolean {
  const byKind = Number(left.early.length === 0) - Number(right.early.length === 0);
  return (compareLabels(left.release, right.release) || byKind || compareLabels(left.early, right.early)) < 0;
}

export const OPERATORS = new Map<unknown, (wanted: unknown) => Test>([
  ["eq", (wanted) => oneOf([wanted])],
  ["neq", (wanted) => not(oneOf([wanted]))],
  ["in", oneOf],
  ["not_in", (wanted) => not(oneOf(wanted))],
  ["gt", ordered(exact, (value, limit) => value > limit)],
  ["gte", ordered(exact, (value, limit) => value >= limit)],
  ["lt", ordered(exact, (value, limit) => value < limit)],
  ["lte", ordered(exact, (value, limit) => value <= limit)],
  ["contains", contains],
  ["starts_with", (wanted) => affix(text(wanted), "startsWith")],
  ["ends_with", (wanted) => affix(text(wanted), "endsWith")],
  ["regex", regex],
  ["version_gte", ordered(version, (value, limit) => !isEarlier(value, limit))],
  ["version_lt", ordered(version, isEarlier)],
]);
