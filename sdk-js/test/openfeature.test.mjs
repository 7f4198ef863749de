import assert from "node:assert/strict";
import { test } from "node:test";
import { OpenFeature, ProviderEvents } from "@openfeature/server-sdk";
import { RolloutProvider } from "rollout-worker-sdk/openfeature";
import { Server, waitFor } from "./support.mjs";

const USER = { targetingKey: "u_1" };

test("each type gets the variant's value, the caller's default, or an error", async (t) => {
  const server = (await Server.start(t)).put({ key: "killed", killed: true });
  const carried = { named: true, colour: "red", limit: 0, layout: { columns: 2 } };
  for (const [key, value] of Object.entries(carried)) server.put({ key, variants: { a: { weight: 100, value } } });
  await OpenFeature.setProviderAndWait("types", new RolloutProvider(await server.client()));
  const client = OpenFeature.getClient("types");
  for (const [type, key, fallback, expected, errorCode] of [
    ["Boolean", "colour", false, true],
    ["Boolean", "killed", true, false],
    ["Boolean", "absent", true, true, "FLAG_NOT_FOUND"],
    ["String", "named", "grey", "a"],
    ["String", "colour", "grey", "red"],
    ["String", "killed", "grey", "grey"],
    ["Number", "limit", 9, 0],
    ["Number", "colour", 9, 9, "TYPE_MISMATCH"],
    ["Object", "layout", {}, { columns: 2 }],
  ]) {
    const details = await client[`get${type}Details`](key, fallback, USER);
    assert.deepEqual([details.value, details.errorCode], [expected, errorCode], `${type} ${key}`);
  }
  const { reason, variant, flagMetadata } = await client.getBooleanDetails("named", false, USER);
  assert.deepEqual([reason, variant], ["SPLIT", "a"]);
  assert.deepEqual(flagMetadata, { cohort: "on", slice: "10", reason: "inside_percent" });
});

test("its status follows the server, and a change is announced", async (t) => {
  const server = Object.assign((await Server.start(t)).put(), { answer: [503, ""] });
  await assert.rejects(OpenFeature.setProviderAndWait("status", new RolloutProvider(await server.client())), /503/);
  const client = OpenFeature.getClient("status");
  const changed = [];
  client.addHandler(ProviderEvents.ConfigurationChanged, ({ flagsChanged }) => changed.push(...flagsChanged));
  assert.equal((await client.getBooleanDetails("checkout", false, USER)).errorCode, "PROVIDER_NOT_READY");
  for (const [answer, status] of [
    [null, "READY"],
    [[503, ""], "STALE"],
    [null, "READY"],
  ]) {
    Object.assign(server, { answer }).wake();
    await waitFor(() => client.providerStatus === status);
    assert.equal(await client.getBooleanValue("checkout", false, USER), true);
  }
  assert.deepEqual(changed, ["checkout"]);
});
