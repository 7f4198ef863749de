// The JavaScript half of `make bench-evaluation`. evaluation.py starts it, and reports what it measures.
// It reads {url, ids, rounds} on its standard input. Each contestant goes through its public client.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

const require = createRequire(new URL("../sdk-js/", import.meta.url));
const { url, ids, rounds } = JSON.parse(readFileSync(0, "utf8"));
const KEY = "checkout-v2";
const COUNTRIES = ["US", "CA"];
/** Ids in one turn: enough that reading the CPU time is under 1% of the quickest contestant's turn. */
const TURN = 5000;

// Each has a loop of its own, so that the compiler treats no contestant's call as one of many kinds.
const CONTESTANTS = {
  async "rollout-worker"() {
    const flags = new (require("rollout-worker-sdk").FlagClient)({ url, wait: 60 });
    await flags.ready();
    return (turn, country) => {
      let count = 0;
      for (const id of turn) count += flags.enabled(KEY, { user_id: id, country });
      return count;
    };
  },

  async "unleash-client"() {
    const { InMemStorageProvider, startUnleash } = require("unleash-client");
    const strategy = {
      name: "flexibleRollout",
      parameters: { rollout: "25", stickiness: "userId", groupId: KEY },
      constraints: [{ contextName: "country", operator: "IN", values: COUNTRIES }],
    };
    const bootstrap = { data: [{ name: KEY, enabled: true, strategies: [strategy] }] };
    const offline = { refreshInterval: 0, disableMetrics: true, storageProvider: new InMemStorageProvider() };
    const client = await startUnleash({ appName: "benchmark", url, bootstrap, ...offline });
    return (turn, country) => {
      let count = 0;
      for (const id of turn) count += client.isEnabled(KEY, { userId: id, country });
      return count;
    };
  },

  "@growthbook/growthbook"() {
    const rule = { condition: { country: { $in: COUNTRIES } }, force: true, coverage: 0.25 };
    const payload = { features: { [KEY]: { defaultValue: false, rules: [rule] } } };
    const client = new (require("@growthbook/growthbook").GrowthBookClient)().initSync({ payload });
    return (turn, country) => {
      let count = 0;
      for (const id of turn) count += client.isOn(KEY, { attributes: { id, country } });
      return count;
    };
  },

  "@openfeature/flagd-core"() {
    const fractional = Object.entries({ on: 25, off: 75 });
    const targeting = { if: [{ in: [{ var: "country" }, COUNTRIES] }, { fractional }] };
    const flag = { state: "ENABLED", variants: { on: true, off: false }, defaultVariant: "off", targeting };
    const core = new (require("@openfeature/flagd-core").FlagdCore)();
    core.setConfigurations(JSON.stringify({ flags: { [KEY]: flag } }));
    return (turn, country) => {
      let count = 0;
      for (const id of turn) count += core.resolveBooleanEvaluation(KEY, false, { targetingKey: id, country }).value;
      return count;
    };
  },

  async "@launchdarkly/node-server-sdk"() {
    const data = new (require("@launchdarkly/node-server-sdk/integrations").TestData)();
    const variations = [25_000, 75_000].map((weight, variation) => ({ variation, weight }));
    const clauses = [{ attribute: "country", op: "in", values: COUNTRIES }];
    const rules = [{ id: "rule", clauses, rollout: { variations } }];
    const flag = { key: KEY, version: 1, on: true, salt: "salt", variations: [true, false], rules };
    await data.usePreconfiguredFlag({ ...flag, fallthrough: { variation: 1 } });
    const offline = { updateProcessor: data.getFactory(), sendEvents: false, diagnosticOptOut: true };
    const client = require("@launchdarkly/node-server-sdk").init("unused", offline);
    await client.waitForInitialization({ timeout: 60 });
    return async (turn, country) => {
      let count = 0;
      for (const id of turn) count += await client.variation(KEY, { kind: "user", key: id, country }, false);
      return count;
    };
  },
};

const [runs, shares, outsiders, times] = [{}, {}, {}, {}];
for (const [name, build] of Object.entries(CONTESTANTS)) {
  runs[name] = await build();
  outsiders[name] = await runs[name](ids, "DE");
  shares[name] = (await runs[name](ids, "US")) / ids.length; // also the warm-up
  times[name] = Array(rounds).fill(0);
}
for (let round = 0; round < rounds; round++) {
  for (let at = 0; at < ids.length; at += TURN) {
    const turn = ids.slice(at, at + TURN);
    for (const [name, run] of Object.entries(runs)) {
      const began = process.cpuUsage();
      await run(turn, "US");
      const { user, system } = process.cpuUsage(began);
      times[name][round] += (user + system) / ids.length;
    }
  }
}
process.stdout.write(JSON.stringify({ node: process.version, shares, outsiders, times }), () => process.exit());
