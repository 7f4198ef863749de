/** Requests and latency by cohort, in the shape that guards read, with middleware for Express and Fastify. */

import { Gauge, type Registry, register } from "prom-client";
import type { Context, FlagClient } from "./index.js";
import { eventSeries, httpSeries, type Placement, type Recorder, slicedSeries } from "./series.js";
import { follow, type RawRequest, type RawResponse, Timing } from "./tracking.js";

/** The Python SDK's, so that one guard can read services in both languages. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
/** The age exported while there are no flags. Infinity would become 0 on its way through a cluster's messages. */
const NO_FLAGS_AGE = 1e9;

export interface MetricsOptions {
  /** Default: prom-client's own. */
  registry?: Registry;
  /** The histograms' bounds, in seconds. */
  buckets?: number[];
  /** Whether to export `http_requests_total` and `http_request_duration_seconds` too. Default: true. */
  httpMetrics?: boolean;
  /** A request that makes no progress for this many seconds is counted then, as a 504. Default: 30. */
  hungAfter?: number;
  /** What `count` may count, in `rollout_events_total`. */
  events?: string | string[];
}

export interface MiddlewareOptions {
  /** Paths that are not counted. Default: /metrics and /metrics/. */
  skip?: string[];
}

export interface TrackedRequest {
  /** Counts the request under this status, unless it has been counted already. */
  end(code?: number | string): void;
}

type ContextOf<Request> = (request: Request) => Context | null | undefined;

/** Counts and times requests for each flag in `keys`. */
export class RequestMetrics {
  private readonly keys: string[];
  private readonly recorders: Recorder[];
  private readonly hungAfterMs: number;
  private readonly events: string[];
  private readonly recordEvent: ReturnType<typeof eventSeries>;

  constructor(
    private readonly flags: FlagClient,
    keys: string | string[],
    { registry = register, buckets = BUCKETS, httpMetrics = true, hungAfter = 30, events = [] }: MetricsOptions = {},
  ) {
    this.keys = [keys].flat();
    if (this.keys.length === 0 || new Set(this.keys).size < this.keys.length) {
      throw new Error("give at least one flag, and each flag once");
    }
    if (!(hungAfter > 0)) throw new Error("hungAfter must be a number of seconds above 0, or Infinity for never");
    if (registry.getSingleMetric("rollout_requests_total")) {
      throw new Error("this registry has a RequestMetrics already: make one, and give it a list of flags");
    }
    this.hungAfterMs = Math.min(hungAfter * 1000, 2 ** 31 - 1);
    const kinds = httpMetrics ? [httpSeries, slicedSeries] : [slicedSeries];
    this.recorders = kinds.map((kind) => kind(this.keys, registry, buckets));
    this.events = [events].flat();
    this.recordEvent = eventSeries(this.keys, registry, this.events);
    new Gauge({
      name: "rollout_flags_age_seconds",
      help: "Time since the source last confirmed the flags.",
      registers: [registry],
      aggregator: "max",
      collect() {
        this.set(Math.min(flags.age, NO_FLAGS_AGE));
      },
    });
  }

  /** Starts timing a request. Its cohorts are fixed now: a rollback must not blame control for it. */
  track(context?: Context | null): TrackedRequest {
    const timing = this.start(() => context);
    return { end: (code) => timing.end(code) };
  }

  /** Counts one of `events`, such as an order, in the user's cohort and slice. It never throws. */
  count(event: string, context?: Context | null): void {
    if (!this.events.includes(event)) {
      this.flags.warnOnce("an event is not counted, since RequestMetrics's `events` does not name it");
      return;
    }
    const placements = this.place(() => context);
    this.recordEvent(placements, event);
  }

  /** @internal */
  start(contextOf: () => Context | null | undefined): Timing {
    const placements = this.place(contextOf);
    return new Timing((code, seconds) => {
      for (const record of this.recorders) record(placements, code, seconds);
    }, this.hungAfterMs);
  }

  private place(contextOf: () => Context | null | undefined): Placement[] {
    try {
      const context = contextOf();
      if (context instanceof Promise) {
        context.catch(() => undefined);
        throw new TypeError();
      }
      return this.keys.map((flag) => {
        const [cohort = "excluded", slice = "none"] = Object.values(this.flags.labels(flag, context));
        return { flag, cohort, slice };
      });
    } catch {
      this.flags.warnOnce("the context function threw, or is async: such requests are counted as excluded");
      return this.keys.map((flag) => ({ flag, cohort: "excluded", slice: "none" }));
    }
  }
}

function isCounted(url: string | undefined, { skip = ["/metrics", "/metrics/"] }: MiddlewareOptions): boolean {
  return !skip.includes(url?.split("?")[0] ?? "");
}

/** For `app.use`, before the routes. `context` is given Express's request. */
export function expressMiddleware<Request extends RawRequest>(
  metrics: RequestMetrics,
  context: ContextOf<Request>,
  options: MiddlewareOptions = {},
) {
  return (request: Request, response: RawResponse, next: () => void): void => {
    if (isCounted(request.url, options))
      follow(
        request,
        response,
        metrics.start(() => context(request)),
      );
    next();
  };
}

/** For `app.addHook("onRequest", ...)`. `context` is given Fastify's request. */
export function fastifyHook<Request extends { raw: RawRequest; headers: RawRequest["headers"] }>(
  metrics: RequestMetrics,
  context: ContextOf<Request>,
  options: MiddlewareOptions = {},
) {
  return (request: Request, reply: { raw: RawResponse }, done: () => void): void => {
    if (isCounted(request.raw.url, options))
      follow(
        request.raw,
        reply.raw,
        metrics.start(() => context(request)),
      );
    done();
  };
}
