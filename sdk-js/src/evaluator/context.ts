/** Reads attributes and ids from what the application says about a user. */

/** A plain object, an instance of a class, or a Map. */
export type Context = object;
/** Called with an attribute's name and what is wrong with the id in it. */
export type ReportBadId = (attribute: string, problem: string) => void;

const ID_ATTRIBUTES = ["user_id", "userId", "targetingKey", "id", "anonymous_id"];
const LARGEST_ID = 10n ** 600n;
/** The names that libraries give their id classes: ObjectId, ULID, TypeID, Ksuid and the like. */
const ID_CLASS_NAME = /(Id|ID|[Uu]id|Ulid|Xid|Hashid)$/;
const STRICT_UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function member(mapping: unknown, name: string): unknown {
  if (mapping instanceof Map) return mapping.get(name) ?? null;
  // Every object seems to have an attribute such as `constructor`.
  if (!isMapping(mapping) || (name in Object.prototype && !Object.hasOwn(mapping, name))) return null;
  return mapping[name] ?? null;
}

/** The value, or null when it is missing. A key spelled with its dots wins over the nested path. */
export function attribute(context: Context, path: string): unknown {
  const value = member(context, path);
  return value === null && path.includes(".") ? path.split(".").reduce<unknown>(member, context) : value;
}

/** The text to hash. A missing `bucketBy` never falls back to the user: that would split a team. */
export function unitId(context: Context, bucketBy?: string | null, report?: ReportBadId): string | null {
  for (const name of bucketBy ? [bucketBy] : ID_ATTRIBUTES) {
    const value = attribute(context, name);
    if (value === null) continue;
    const text = idText(value);
    if (text === null) {
      report?.(name, "cannot be an id, and counts as missing: pass text, a whole number or a bigint");
    } else if (typeof value === "number" && !Number.isSafeInteger(value)) {
      report?.(name, "is above 2^53, so it may have lost digits and be another user's: pass text or a bigint");
    }
    if (text) return text; // empty text is no id: it would put every signed-out visitor in one bucket
  }
  return null;
}

function idText(value: unknown): string | null {
  if (typeof value === "string") return value;
  if (typeof value === "number") return Number.isInteger(value) ? BigInt(value).toString() : null;
  if (typeof value === "bigint") return -LARGEST_ID < value && value < LARGEST_ID ? value.toString() : null;
  if (value instanceof Uint8Array) {
    try {
      return STRICT_UTF8.decode(value);
    } catch {
      return null;
    }
  }
  const printsItself = isMapping(value) && value.toString !== Object.prototype.toString;
  return printsItself && ID_CLASS_NAME.test(value.constructor?.name ?? "") ? String(value) : null;
}
