/** The flags that one process holds. They only ever move forward. */

import { isMapping, type ReportBadId } from "./evaluator/context.js";
import { Flag } from "./evaluator/flag.js";
import { type Entry, type Snapshot, SourceError } from "./snapshot.js";

export type Warn = (message: string) => void;

/** Holds the flags, and reads each when it is first asked for: an application uses few of them. */
export class Catalog {
  revision = 0;
  private readonly entries = new Map<string, Entry>();
  /** Null stands for a flag that could not be read. */
  private readonly asked = new Map<string, Flag | null>();

  constructor(
    private readonly warn: Warn,
    private readonly reportBadId: ReportBadId,
  ) {}

  /** The flag; undefined if it is unknown, and null if it cannot be read. */
  find(key: string): Flag | null | undefined {
    const flag = this.asked.get(key);
    if (flag !== undefined) return flag;
    const entry = this.entries.get(key);
    return entry && this.read(key, entry);
  }

  /** The keys that the application has asked for, the most recently changed first. */
  askedFor(): string[] {
    const revisionOf = (key: string) => this.entries.get(key)?.revision ?? 0;
    const keys = [...this.asked.keys()].filter((key) => this.asked.get(key));
    return keys.sort((one, other) => revisionOf(other) - revisionOf(one));
  }

  snapshot(): Snapshot {
    return { revision: this.revision, since: 0, flags: this.entries };
  }

  /** Takes whatever in the snapshot is newer than what is held. Returns the keys that changed. */
  apply(snapshot: Snapshot): string[] {
    if (snapshot.revision <= this.revision) return [];
    if (snapshot.since > this.revision) {
      throw new SourceError("it sent changes that skip some which this process has not seen");
    }
    const isNewer = ([key, entry]: [string, Entry]) => entry.revision > (this.entries.get(key)?.revision ?? -1);
    return this.store([...snapshot.flags].filter(isNewer), snapshot.revision);
  }

  /** Holds exactly this whole snapshot. It is for flags that come from the cache, or replace those. */
  replace(snapshot: Snapshot): string[] {
    const gone = [...this.entries.keys()].filter((key) => !snapshot.flags.has(key));
    for (const key of gone) {
      this.entries.delete(key);
      this.asked.delete(key);
    }
    return [...gone, ...this.store([...snapshot.flags], snapshot.revision)];
  }

  private store(entries: [string, Entry][], revision: number): string[] {
    for (const [key, entry] of entries) {
      this.entries.set(key, entry);
      if (this.asked.has(key)) this.read(key, entry);
    }
    this.revision = revision;
    return entries.map(([key]) => key);
  }

  private read(key: string, entry: Entry): Flag | null {
    let flag: Flag | null;
    try {
      flag = new Flag(entry.flag, entry.ramped, this.reportBadId);
    } catch {
      const last = this.asked.get(key);
      flag = last ? new Flag(lowered(last.document, entry.flag), last.ramped, this.reportBadId) : null;
      this.warn(
        `flag ${JSON.stringify(key)} cannot be read at revision ${entry.revision}, so it ` +
          `${last ? "keeps its last definition and can only go down" : "is off"}; is this SDK older than the worker?`,
      );
    }
    this.asked.set(key, flag);
    return flag;
  }
}

/** If this SDK cannot read a newer flag, still apply its rollback to the last one that it could. */
function lowered(last: unknown, newer: unknown): unknown {
  if (!isMapping(last) || !isMapping(newer)) return last;
  const groupsOf = (flag: Record<string, unknown>) => (Array.isArray(flag.groups) ? flag.groups : []).filter(isMapping);
  const lower = (part: Record<string, unknown>, percent: unknown) =>
    typeof percent === "number" && percent >= 0 && percent < Number(part.percent) ? { ...part, percent } : part;
  return {
    ...lower(last, newer.percent),
    killed: last.killed || newer.killed === true,
    enabled: last.enabled && newer.enabled !== false,
    groups: groupsOf(last).map((group) => lower(group, groupsOf(newer).find(({ id }) => id === group.id)?.percent)),
  };
}
