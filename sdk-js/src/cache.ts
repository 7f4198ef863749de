/**
 * The last known flags on disk, for a process that starts while the server is down.
 *
 * The file is as the Python SDK's: its first line names the source and the revision, and its second is the
 * snapshot. Its modification time is when the source last confirmed it.
 */

import { randomUUID } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, rmSync, statSync, utimesSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import type { Warn } from "./catalog.js";
import { describe, readSnapshot, type Snapshot, SourceError, writeSnapshot } from "./snapshot.js";

/** How often the file's time is renewed while the flags do not change. */
const RENEW_MS = 5000;

/** Loads and saves the cache file. Trouble with it is logged, not thrown: applications can do without. */
export class Cache {
  private savedRevision = 0;
  private renewAt = 0;
  private isFailing = false;

  constructor(
    private readonly path: string,
    private readonly sourceName: string,
    private readonly warn: Warn,
  ) {}

  load(): { snapshot: Snapshot; confirmedAt: number } | null {
    try {
      return this.read();
    } catch (error) {
      if (describe(error) !== "ENOENT") this.warn(`ignoring the flags cache ${this.path}: ${describe(error)}`);
      return null;
    }
  }

  /** Brings the file up to the snapshot, unless another process has put newer flags there. */
  save(snapshot: Snapshot, confirmedAt: number): void {
    if (snapshot.revision === this.savedRevision && performance.now() < this.renewAt) return;
    try {
      this.write(snapshot, new Date(Math.max(confirmedAt, 0)));
      this.isFailing = false;
      this.savedRevision = snapshot.revision;
      this.renewAt = performance.now() + RENEW_MS;
    } catch (error) {
      if (!this.isFailing) this.warn(`cannot write the flags cache ${this.path}: ${describe(error)}`);
      this.isFailing = true;
    }
  }

  private read(): { snapshot: Snapshot; confirmedAt: number } {
    const [header = "", body = ""] = readFileSync(this.path, "utf8").split("\n");
    const snapshot = readSnapshot(body);
    if (JSON.parse(header).source !== this.sourceName) throw new SourceError("it is from another source");
    return { snapshot, confirmedAt: statSync(this.path).mtimeMs };
  }

  private write(snapshot: Snapshot, confirmed: Date): void {
    let held = { revision: 0, confirmedAt: 0 };
    try {
      const { snapshot: found, confirmedAt } = this.read();
      held = { revision: found.revision, confirmedAt };
    } catch {
      // It is missing, damaged or another source's, and is replaced.
    }
    if (held.revision < snapshot.revision) {
      const header = JSON.stringify({ source: this.sourceName, revision: snapshot.revision, names_path: true });
      const draft = `${this.path}.${randomUUID()}.new`;
      mkdirSync(dirname(this.path), { recursive: true });
      try {
        writeFileSync(draft, `${header}\n${writeSnapshot(snapshot)}\n`);
        renameSync(draft, this.path);
      } finally {
        rmSync(draft, { force: true });
      }
    } else if (held.revision > snapshot.revision || held.confirmedAt >= confirmed.getTime()) {
      return;
    }
    utimesSync(this.path, confirmed, confirmed);
  }
}
