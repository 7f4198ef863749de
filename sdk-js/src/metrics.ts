/** Requests and latency by cohort, in the shape that guards read, with middleware for Express and Fastify. */

import type { IncomingMessage, ServerResponse } from "node:http";
import { Gauge, type Registry, register } from "prom-client";
import type { Context, FlagClient } from "./index.js";
import { httpSeries, type Placement, type Recorder, slicedSeries } from "./series.js";

/** The Python SDK's, so that one guard can read services in both languages. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];
/** The codes recorded when a client left in mid-upload, as in nginx, and for a request that hangs. */
const CLIENT_LEFT = 499;
const HUNG = 504;

export interface MetricsOptions {
  /** Default: prom-client's own. */
  registry?: Registry;
  /** The histograms' bounds, in seconds. */
  buckets?: number[];
  /** Whether to export `http_requests_total` and `http_request_duration_seconds` too. Default: true. */
  httpMetrics?: boolean;
  /** A request that makes no progress for this many seconds is counted then, as a 504. Default: 30. */
  hungAfter?: number;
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

  constructor(
    private readonly flags: FlagClient,
    keys: string | string[],
    { registry = register, buckets = BUCKETS, httpMetrics = true, hungAfter = 30 }: MetricsOptions = {},
  ) {
    this.keys = [keys].flat();
    if (this.keys.length === 0 || new Set(this.keys).size < this.keys.length) {
      throw new Error("give at least one flag, and each flag once");
    }
    if (!(hungAfter > 0)) throw new Error("hungAfter must be a number of seconds above 0, or Infinity for never");
    this.hungAfterMs = Math.min(hungAfter * 1000, 2 ** 31 - 1);
    const kinds = httpMetrics ? [httpSeries, slicedSeries] : [slicedSeries];
    this.recorders = kinds.map((kind) => kind(this.keys, registry, buckets));
    new Gauge({
      name: "rollout_flags_age_seconds",
      help: "Time since the source last confirmed the flags.",
      registers: [registry],
      aggregator: "max",
      collect() {
        this.set(flags.age);
      },
    });
  }

  /** Starts timing a request. Its cohorts are fixed now: a rollback must not blame control for it. */
  track(context?: Context | null): TrackedRequest {
    const { end } = this.start(() => context);
    return { end };
  }

  /** @internal Counts one exchange of Node's HTTP server when it ends or hangs. */
  watch(request: IncomingMessage, response: ServerResponse, contextOf: () => Context | null | undefined): void {
    const { socket } = request;
    let isEventStream = false;
    const waitsForClient = () => {
      const isUploading = !request.complete && request.readableLength === 0;
      return !socket.destroyed && (isUploading || response.writableNeedDrain || isEventStream);
    };
    const tracked = this.start(contextOf, waitsForClient);
    const { write, end, writeHead } = response;
    const passOn = (method: (...given: never[]) => unknown, before: (given: unknown[]) => void) =>
      ((...given: never[]) => {
        before(given);
        return method.apply(response, given);
      }) as never;
    response.writeHead = passOn(writeHead, (given) => {
      const headers = JSON.stringify([given.at(-1), response.getHeader("content-type")]);
      isEventStream = headers.includes("text/event-stream");
    });
    response.write = passOn(write, tracked.noteProgress);
    // A client that leaves does not end the handler, which may yet answer, fail or hang.
    response.end = passOn(end, () => {
      if (socket.destroyed) tracked.end(request.complete ? response.statusCode : CLIENT_LEFT);
    });
    request.once("end", tracked.noteProgress);
    response.once("finish", () => tracked.end(request.complete || !isGone(socket) ? response.statusCode : CLIENT_LEFT));
    response.once("close", () => {
      if (response.writableEnded) tracked.end(response.statusCode);
      else if (!request.complete) tracked.end(CLIENT_LEFT);
      else if (!isGone(socket))
        tracked.end(500); // the server broke off, as after an error in mid-response
      else if (response.headersSent) tracked.end(response.statusCode);
    });
  }

  private start(contextOf: () => Context | null | undefined, waitsForClient?: () => boolean) {
    const placements = this.place(contextOf);
    const began = performance.now();
    let isRecorded = false;
    const end = (code: number | string = 200) => {
      if (isRecorded) return;
      isRecorded = true;
      clearTimeout(timer);
      for (const record of this.recorders) record(placements, String(code), (performance.now() - began) / 1000);
    };
    const noteProgress = () => void (isRecorded || timer.refresh());
    const timer = setTimeout(() => (waitsForClient?.() ? noteProgress() : end(HUNG)), this.hungAfterMs).unref();
    return { end, noteProgress };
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

/** Whether it was the client that closed the connection. */
function isGone(socket: IncomingMessage["socket"]): boolean {
  const code = (socket.errored as NodeJS.ErrnoException | null)?.code ?? "";
  return socket.readableEnded || ["ECONNRESET", "EPIPE", "ETIMEDOUT"].includes(code);
}

function isCounted(url: string | undefined, { skip = ["/metrics", "/metrics/"] }: MiddlewareOptions): boolean {
  return !skip.includes(url?.split("?")[0] ?? "");
}

/** For `app.use`, before the routes. `context` is given Express's request. */
export function expressMiddleware<Request extends IncomingMessage>(
  metrics: RequestMetrics,
  context: ContextOf<Request>,
  options: MiddlewareOptions = {},
) {
  return (request: Request, response: ServerResponse, next: () => void): void => {
    if (isCounted(request.url, options)) metrics.watch(request, response, () => context(request));
    next();
  };
}

/** For `app.addHook("onRequest", ...)`. `context` is given Fastify's request. */
export function fastifyHook<Request extends { raw: IncomingMessage; headers: IncomingMessage["headers"] }>(
  metrics: RequestMetrics,
  context: ContextOf<Request>,
  options: MiddlewareOptions = {},
) {
  return (request: Request, reply: { raw: ServerResponse }, done: () => void): void => {
    if (isCounted(request.raw.url, options)) metrics.watch(request.raw, reply.raw, () => context(request));
    done();
  };
}
