/** Keeps a catalog current by long polling, through outages of the server and freezes of this process. */

import { setTimeout as sleep } from "node:timers/promises";
import type { Cache } from "./cache.js";
import type { Catalog, Warn } from "./catalog.js";
import { describe } from "./snapshot.js";
import type { Source, Update } from "./source.js";

const HOLD_SECONDS = 20;
/** Between requests that brought nothing, should the server or a proxy not hold them. */
const LEAST_GAP_MS = 500;
const FIRST_RETRY_MS = 50;
/** Short, because a rollback may be waiting at the server when it comes back. */
const LONGEST_RETRY_MS = 1000;
export const TICK_MS = 250;
/** A tick that comes later than this was held up by more than a busy machine. */
const LATE_MS = 350;

export interface Refresh {
  /** How long the process may be frozen before an evaluation waits for new flags. */
  afterMs: number;
  waitMs: number;
}

function clocks() {
  const { user, system } = process.cpuUsage();
  return { monotonic: performance.now(), wall: Date.now(), busy: (user + system) / 1000 };
}

export class Follower {
  /** Why the flags may be out of date, or null while the server confirms them. */
  problem: string | null = "it has not answered yet";
  /** Called after each update, with the keys that changed, and after each failure. */
  readonly listeners = new Set<(changed: string[]) => void>();
  private hasAnswered = false;
  private loggedProblem: string | null = null;
  private confirmedAt = Number.NEGATIVE_INFINITY;
  /** Whether the flags are the cache's, which may be those of an earlier database at the same address. */
  private isFromCache = false;
  private polling = new AbortController();
  private readonly ticker: NodeJS.Timeout;
  private lastTick = clocks();
  /** How long the process has been frozen since it last asked the server and got its answer unhindered. */
  private frozenMs = 0;
  private reportedCount = 0;

  constructor(
    private readonly catalog: Catalog,
    private readonly source: Source,
    private readonly cache: Cache | null,
    private readonly refresh: Refresh,
    private readonly warn: Warn,
  ) {
    const cached = cache?.load();
    if (cached) {
      catalog.replace(cached.snapshot);
      this.confirmedAt = cached.confirmedAt;
      this.isFromCache = true;
    }
    this.ticker = setInterval(() => this.tick(), TICK_MS).unref();
    this.restart();
  }

  get ageSeconds(): number {
    return Math.max(0, Date.now() - this.confirmedAt) / 1000;
  }

  /** Resolves once the server has answered or failed, or after the timeout. Meanwhile the process stays alive. */
  async firstAnswer(timeoutMs: number): Promise<void> {
    if (this.hasAnswered) return;
    await new Promise<void>((resolve) => {
      const finish = () => {
        clearTimeout(timer);
        this.listeners.delete(finish);
        resolve();
      };
      const timer = setTimeout(finish, Math.min(timeoutMs, 2 ** 31 - 1));
      this.listeners.add(finish);
    });
    if (!this.hasAnswered) this.warn(`no answer from ${this.source.name} yet: ${this.consequence()} for now`);
  }

  /** After a freeze, fetches the flags before it returns. Evaluations call it, as they may run before any timer. */
  catchUp(): void {
    if (this.polling.signal.aborted) return;
    this.tick();
    if (this.frozenMs <= this.refresh.afterMs) return;
    this.frozenMs = 0;
    try {
      this.take(this.blockingUpdate());
    } catch (error) {
      this.settle(describe(error), []);
    }
    this.restart(); // the long poll's connection may be dead, or hold an answer from long ago
  }

  close(): void {
    clearInterval(this.ticker);
    this.polling.abort();
    this.source.close();
    this.hasAnswered = true; // so that `firstAnswer` stops waiting, and has nothing to log
    for (const listener of [...this.listeners]) listener([]);
  }

  private blockingUpdate(): Update {
    try {
      return this.source.askBlocking(this.since(), this.refresh.waitMs);
    } finally {
      this.lastTick = clocks(); // the wait was no freeze
    }
  }

  private tick(): void {
    this.noteFreeze();
    const keys = this.catalog.askedFor();
    if (keys.length > this.reportedCount) this.restart(); // so that the server hears of the new flag at once
    this.reportedCount = keys.length;
  }

  private noteFreeze(): void {
    const [last, now] = [this.lastTick, clocks()];
    // The monotonic clock stops while a virtual machine is paused, and the other may be set back.
    const idle = Math.max(now.monotonic - last.monotonic, now.wall - last.wall) - (now.busy - last.busy);
    if (idle > LATE_MS) this.frozenMs += idle;
    this.lastTick = now;
  }

  private since(): number {
    return this.isFromCache ? 0 : this.catalog.revision;
  }

  private restart(): void {
    this.polling.abort();
    this.polling = new AbortController();
    void this.poll(this.polling.signal);
  }

  private async poll(signal: AbortSignal): Promise<void> {
    let holdSeconds = 0;
    let retryMs = FIRST_RETRY_MS;
    while (!signal.aborted) {
      this.noteFreeze();
      const [began, since, frozenBefore] = [performance.now(), this.since(), this.frozenMs];
      let pauseMs = 0;
      try {
        this.source.report(this.catalog.askedFor());
        const update = await this.source.ask(since, holdSeconds, signal);
        if (signal.aborted) return;
        this.noteFreeze();
        if (this.frozenMs === frozenBefore) this.frozenMs = 0;
        this.take(update);
        if (holdSeconds) retryMs = FIRST_RETRY_MS; // one answer is not enough: every second one may fail
        const broughtNothing = (holdSeconds || update.problem) && this.since() === since;
        if (broughtNothing) pauseMs = began + LEAST_GAP_MS - performance.now();
        holdSeconds = update.problem ? 0 : HOLD_SECONDS;
      } catch (error) {
        if (signal.aborted) return;
        this.settle(describe(error), []);
        holdSeconds = 0;
        pauseMs = retryMs * (0.5 + Math.random() / 2);
        retryMs = Math.min(retryMs * 2, LONGEST_RETRY_MS);
      }
      if (pauseMs > 0) await sleep(pauseMs, undefined, { ref: false });
    }
  }

  /** Applies an update to the catalog and the cache, and notes whether it confirms the flags. */
  private take({ revision, changes, problem }: Update): void {
    const { catalog } = this;
    let changed: string[] = [];
    if (changes?.revision) {
      if (!this.isFromCache) changed = catalog.apply(changes);
      else if (revision >= catalog.revision) changed = catalog.replace(changes);
      this.isFromCache = false;
    }
    const behind = revision ? "its flags are older than ours" : "it holds no flags";
    const doubt = revision < catalog.revision ? behind : problem;
    if (catalog.revision && !doubt) this.confirmedAt = Date.now();
    if (catalog.revision && !this.isFromCache) this.cache?.save(catalog.snapshot(), this.confirmedAt);
    this.settle(doubt, changed);
  }

  private settle(problem: string | null, changed: string[]): void {
    const isNews = problem !== null && problem !== this.loggedProblem;
    this.problem = this.loggedProblem = problem;
    this.hasAnswered = true;
    if (isNews) {
      this.warn(`cannot get flags from ${this.source.name} (${problem}): ${this.consequence()}, and retrying`);
    }
    for (const listener of [...this.listeners]) listener(changed);
  }

  /** Says what the application gets while the server is away. */
  private consequence(): string {
    if (this.isFromCache) return `using the cached flags, ${Math.round(this.ageSeconds)}s old`;
    return this.catalog.revision ? "keeping the last ones" : "every flag is off";
  }
}
