/**
 * The Prometheus series that `RequestMetrics` records into, as the Python SDK has them.
 *
 * Series of errors and events are created at zero, because Prometheus cannot see the increase that creates a series.
 */

import { Counter, Histogram, type Registry } from "prom-client";
import { NO_SLICE, SLICES } from "./evaluator/bucketing.js";
import { labelName } from "./labels.js";

/** In the `http_` series, where each flag triples their number. */
const MAX_FLAGS = 5;

/** Where one flag puts a request. */
export type Placement = { flag: string; cohort: string; slice: string };
export type Recorder = (placements: Placement[], code: string, seconds: number) => void;

/** `rollout_requests_total` and `rollout_request_duration_seconds`. Each flag has series of its own. */
export function slicedSeries(keys: string[], registry: Registry, buckets: number[]): Recorder {
  const labelNames = ["flag", "cohort", "slice"];
  const requests = counter("rollout_requests_total", "Requests, once for each flag.", labelNames, registry);
  const latency = histogram(
    "rollout_request_duration_seconds",
    "Latency, once for each flag.",
    labelNames,
    registry,
    buckets,
  );
  for (const placement of everyPlacement(keys)) {
    latency.zero(placement);
    for (const code of ["2xx", "5xx"]) requests.inc({ ...placement, code }, 0);
  }
  return (placements, code, seconds) => {
    for (const placement of placements) {
      requests.inc({ ...placement, code: /^[0-9]{3}$/.test(code) ? `${code[0]}xx` : code });
      latency.observe(placement, seconds);
    }
  };
}

/** `rollout_events_total`, which has series for each flag and each of `events`. */
export function eventSeries(keys: string[], registry: Registry, events: string[]) {
  const counted = new Counter({
    name: "rollout_events_total",
    help: "Events, once for each flag.",
    labelNames: ["flag", "cohort", "slice", "event"],
    registers: events.length > 0 ? [registry] : [],
  });
  for (const placement of everyPlacement(keys)) {
    for (const event of events) counted.inc({ ...placement, event }, 0);
  }
  return (placements: Placement[], event: string): void => {
    for (const placement of placements) counted.inc({ ...placement, event });
  };
}

function everyPlacement(keys: string[]): Placement[] {
  const slices = Array.from({ length: SLICES }, (_, slice) => String(slice));
  // A request with no id is excluded, except at 100%, when it is on.
  const slicesByCohort = Object.entries({ on: [...slices, NO_SLICE], off: slices, excluded: [NO_SLICE] });
  return keys.flatMap((flag) =>
    slicesByCohort.flatMap(([cohort, each]) => each.map((slice) => ({ flag, cohort, slice }))),
  );
}

/** `http_requests_total` and `http_request_duration_seconds`, with one label for each flag. */
export function httpSeries(keys: string[], registry: Registry, buckets: number[]): Recorder {
  const names = keys.map(labelName);
  if (names.length > MAX_FLAGS) {
    throw new Error(`give 1 to ${MAX_FLAGS} flags, or httpMetrics: false, as each flag triples the http_ series`);
  }
  if (new Set(names).size < names.length) throw new Error(`two of these flags would share a label: ${keys}`);
  if (["http_requests_total", "http_request_duration_seconds"].some((name) => registry.getSingleMetric(name))) {
    throw new Error("the application has http_ metrics already: give RequestMetrics httpMetrics: false");
  }
  const requests = counter("http_requests_total", "Requests by status and cohort.", names, registry);
  const latency = histogram("http_request_duration_seconds", "Latency by cohort.", names, registry, buckets);
  let combinations: Record<string, string>[] = [{}];
  for (const name of names) {
    combinations = combinations.flatMap((each) => ["on", "off", "excluded"].map((is) => ({ ...each, [name]: is })));
  }
  for (const labels of combinations) {
    latency.zero(labels);
    for (const code of ["200", "500", "501", "502", "503", "504"]) requests.inc({ ...labels, code }, 0);
  }
  return (placements, code, seconds) => {
    const labels = Object.fromEntries(placements.map(({ cohort }, at) => [names[at], cohort]));
    requests.inc({ ...labels, code });
    latency.observe(labels, seconds);
  };
}

function counter(name: string, help: string, labelNames: string[], registry: Registry): Counter {
  return new Counter({ name, help, labelNames: [...labelNames, "code"], registers: [registry] });
}

/** A histogram that spells a bound "1.0", as Python does. Prometheus 2 takes "1" for another bucket. */
function histogram(name: string, help: string, labelNames: string[], registry: Registry, buckets: number[]) {
  const made = new Histogram({ name, help, labelNames, buckets, registers: [registry] });
  // Every way of exporting goes through this method, which prom-client's types leave out.
  const exporter = made as unknown as { getForPromString(): Promise<{ values: { labels: { le?: unknown } }[] }> };
  const collect = exporter.getForPromString.bind(made);
  exporter.getForPromString = async () => {
    const metric = await collect();
    for (const { labels } of metric.values) if (Number.isInteger(labels.le)) labels.le = `${labels.le}.0`;
    return metric;
  };
  return made;
}
