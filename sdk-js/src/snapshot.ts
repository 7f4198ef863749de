/** The document in which flags travel from the server to applications. */

import { isMapping } from "./evaluator/context.js";
import { parse, stringify } from "./json.js";

const FORMAT = 1;

/** A source gave no usable snapshot. The message holds no secret, and may be logged. */
export class SourceError extends Error {}

export interface Entry {
  /** When this flag last changed. */
  revision: number;
  ramped: string | null;
  /** It is read only when the application first asks for the flag. */
  flag: unknown;
}

/** The flags that changed after `since`, as they stood at `revision`. Since 0 is every flag. */
export interface Snapshot {
  revision: number;
  since: number;
  flags: Map<string, Entry>;
}

export function readSnapshot(text: string): Snapshot {
  let document: unknown;
  try {
    document = parse(text);
  } catch {
    document = null;
  }
  const { format, revision, since, flags } = isMapping(document) ? document : ({} as Record<string, unknown>);
  if (typeof format === "number" && format !== FORMAT) {
    throw new SourceError(`the snapshot has format ${format}: upgrade rollout-worker-sdk in this application`);
  }
  if (format !== FORMAT || typeof revision !== "number" || typeof since !== "number" || !isMapping(flags)) {
    throw new SourceError("what it holds is not a snapshot of flags");
  }
  const entries = Object.entries(flags).map(([key, entry]) => [key, readEntry(entry, revision)] as const);
  return { revision, since, flags: new Map(entries) };
}

export function writeSnapshot({ revision, since, flags }: Snapshot): string {
  return stringify({ format: FORMAT, revision, since, flags: Object.fromEntries(flags) });
}

/** A damaged entry becomes an unreadable flag at `revision`, and spoils no other. */
function readEntry(entry: unknown, revision: number): Entry {
  if (!isMapping(entry) || typeof entry.revision !== "number") return { revision, ramped: null, flag: null };
  const ramped = typeof entry.ramped === "string" ? entry.ramped : null;
  return { revision: entry.revision, ramped, flag: entry.flag ?? null };
}

/** Describes an error without another library's message, which may quote the URL or a header. */
export function describe(error: unknown): string {
  if (error instanceof SourceError) return error.message;
  return isMapping(error) ? String(error.code ?? error.name) : "an unknown error";
}
