/** Flags for applications: evaluated in memory, kept current in the background. */

import { resolve } from "node:path";
import { Cache } from "./cache.js";
import { Catalog } from "./catalog.js";
import { NO_SLICE, sliceOf } from "./evaluator/bucketing.js";
import { type Context, unitId } from "./evaluator/context.js";
import type { Cohort, Details, Flag, Reason } from "./evaluator/flag.js";
import { Follower, TICK_MS } from "./follower.js";
import { labelName } from "./labels.js";
import { describe } from "./snapshot.js";
import { Source } from "./source.js";

export type { Cohort, Context, Details, Reason };

/** Times are in seconds. */
export interface ClientOptions {
  /** The address of `rollout serve`. Default: ROLLOUT_FLAGS_URL. */
  url?: string | undefined;
  /** Default: ROLLOUT_TOKEN. */
  token?: string | undefined;
  /** A file for the last known flags, for a start while the server is down. Default: ROLLOUT_FLAGS_CACHE. */
  cache?: string | undefined;
  /** The longest that `ready` waits. Default: 3. */
  wait?: number | undefined;
  /** Once the process has been frozen this long, the next evaluation waits for new flags. Default: 1. */
  refreshAfter?: number | undefined;
  /** The longest that it then waits. Default: 1. */
  refreshWait?: number | undefined;
  /** Where trouble is told. Default: the console. */
  logger?: { warn(message: string): void } | undefined;
}

export interface CallOptions {
  /** The attribute that holds the id, in place of the flag's own `bucket_by`. */
  bucketBy?: string | undefined;
}

type Who = Context | null | undefined;

const NOBODY = Object.freeze({});

/** Evaluates flags from memory, and never throws. Make one for the process. */
export class FlagClient {
  /** @internal */
  readonly follower: Follower | null = null;
  /** @internal Why there is no follower. */
  readonly badSettings: string | null = null;
  private readonly catalog: Catalog;
  private readonly logger: ClientOptions["logger"];
  private readonly warned = new Set<string>();
  private readonly waitMs: number;
  private readonly checkEveryMs: number;
  private checkedAt = 0;

  constructor(options?: ClientOptions) {
    const { url, token, cache, wait, refreshAfter, refreshWait, logger } = options ?? {};
    const warn = (message: string) => this.warn(message);
    this.logger = logger;
    this.catalog = new Catalog(warn, (name, problem) => this.warnOnce(`the value of ${name} ${problem}`));
    this.waitMs = this.milliseconds("wait", wait, 3);
    const afterMs = this.milliseconds("refreshAfter", refreshAfter, 1);
    const waitMs = this.milliseconds("refreshWait", refreshWait, 1);
    this.checkEveryMs = Math.min(TICK_MS, afterMs);
    try {
      const { env } = process;
      const source = new Source(String(url || env.ROLLOUT_FLAGS_URL || "").trim(), token || env.ROLLOUT_TOKEN);
      const path = cache || env.ROLLOUT_FLAGS_CACHE;
      const file = path ? new Cache(resolve(String(path)), source.name, warn) : null;
      this.follower = new Follower(this.catalog, source, file, { afterMs, waitMs }, warn);
    } catch (error) {
      this.badSettings = describe(error);
      warn(`every flag is off, because there is nowhere to get them from: ${this.badSettings}`);
    }
  }

  /** Waits for the server's first answer or failure. Resolves to whether there are flags, and never rejects. */
  async ready(): Promise<boolean> {
    await this.follower?.firstAnswer(this.waitMs);
    return this.revision > 0;
  }

  /** The revision of the flags in memory; 0 until some have arrived. */
  get revision(): number {
    return this.catalog.revision;
  }

  /** Seconds since the server last confirmed the flags in memory; Infinity while there are none. */
  get age(): number {
    return this.follower?.ageSeconds ?? Number.POSITIVE_INFINITY;
  }

  /** Whether the user is in. `default` is for an unknown flag, or an unreadable flag or context. */
  enabled(key: string, context?: Who, options?: CallOptions & { default?: boolean }): boolean {
    try {
      const flag = this.find(key);
      if (flag) return flag.decide(context ?? NOBODY, options?.bucketBy).enabled;
    } catch (error) {
      this.warnOfInput(error);
    }
    return options?.default ?? false;
  }

  /** The name of the user's variant, or null if they are out or the flag has no variants. */
  variant(key: string, context?: Who, options?: CallOptions): string | null {
    return this.details(key, context, options).variant;
  }

  /** What the user's variant carries, true if nothing, and `default` or null if they are out. */
  value(key: string, context?: Who, options?: CallOptions & { default?: unknown }): unknown {
    const { enabled, value } = this.details(key, context, options);
    return enabled ? value : (options?.default ?? null);
  }

  /** The whole answer with its reason. */
  details(key: string, context?: Who, options?: CallOptions): Details {
    const off = { value: false, enabled: false, variant: null, bucket: null, group: null };
    try {
      const flag = this.find(key);
      if (flag) return flag.details(context ?? NOBODY, options?.bucketBy);
      if (flag === undefined) {
        // As the flag will answer once a rollout creates it at 0%, so control has traffic beforehand.
        const cohort = unitId(context ?? NOBODY, options?.bucketBy) ? "off" : "excluded";
        return { ...off, reason: "unknown_flag", cohort };
      }
    } catch (error) {
      this.warnOfInput(error);
    }
    return { ...off, reason: "error", cohort: "excluded" };
  }

  /** The label that guards compare: "on" and "off" are the two sides of the ramped percentage. */
  cohort(key: string, context?: Who, options?: CallOptions): Cohort {
    return this.details(key, context, options).cohort;
  }

  /** The user's slice, "0" to "15", or "none" with no id. It is the same in or out. */
  slice(key: string, context?: Who, options?: CallOptions): string {
    try {
      const flag = this.find(key);
      const user = context ?? NOBODY;
      return flag ? flag.slice(user, options?.bucketBy) : sliceOf(unitId(user, options?.bucketBy));
    } catch (error) {
      this.warnOfInput(error);
      return NO_SLICE;
    }
  }

  /** The labels to add to your own metrics, such as `{ checkout_v2: "on", slice: "7" }`. */
  labels(key: string, context?: Who, options?: CallOptions): Record<string, string> {
    const cohort = this.cohort(key, context, options);
    // Guards never read the excluded, so slicing them would only add series.
    const slice = cohort === "excluded" ? NO_SLICE : this.slice(key, context, options);
    const name = labelName(typeof key === "string" ? key : "");
    return { [name === "slice" ? "flag_slice" : name]: cohort, slice };
  }

  /** Stops following. The client goes on answering from its last snapshot. */
  close(): void {
    this.follower?.close();
  }

  /** @internal */
  warnOnce(message: string): void {
    if (this.warned.has(message)) return;
    this.warned.add(message);
    this.warn(message);
  }

  private find(key: string): Flag | null | undefined {
    const now = Date.now();
    if (Math.abs(now - this.checkedAt) >= this.checkEveryMs) {
      this.checkedAt = now;
      this.follower?.catchUp();
    }
    return this.catalog.find(key);
  }

  private milliseconds(name: string, seconds: unknown, usual: number): number {
    if (typeof seconds === "number" && seconds >= 0) return seconds * 1000;
    if (seconds !== undefined) this.warn(`${name} must be a number of seconds: taking ${usual}`);
    return usual * 1000;
  }

  private warnOfInput(error: unknown): void {
    const kind = error instanceof Error ? error.name : "an exception";
    this.warnOnce(`a flag gave its default after ${kind}: the context must be an object that can be read`);
  }

  private warn(message: string): void {
    try {
      (this.logger ?? console).warn(`rollout-worker-sdk: ${message}`);
    } catch {
      // There is nowhere left to tell it.
    }
  }
}
