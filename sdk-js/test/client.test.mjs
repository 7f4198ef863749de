import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { FlagClient } from "rollout-worker-sdk";
import { Server, USER, waitFor } from "./support.mjs";

const DOWN = [503, ""];
const SILENT = [];
const here = new URL(".", import.meta.url);

async function serving(t, flag) {
  return (await Server.start(t)).put(flag);
}

function cachePath(t) {
  const folder = mkdtempSync(join(tmpdir(), "rollout-test-"));
  t.after(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, "new-folder", "flags-cache");
}

test("it asks at once, then waits for what it lacks, and names the flags that it reads", async (t) => {
  const server = (await serving(t, { key: "a,é" })).put({ key: "unused" });
  const flags = await server.client({ url: `${server.url}/prod/`, token: "secret\n" });
  await waitFor(() => server.requests.length === 2);
  assert.deepEqual(
    server.requests.map(({ pathname, since, wait, headers }) => [pathname, since, wait, headers.authorization]),
    [
      ["/prod/api/v1/snapshot", 0, 0, "Bearer secret"],
      ["/prod/api/v1/snapshot", 2, 20, "Bearer secret"],
    ],
  );
  assert.equal(flags.enabled("a,é", USER), true);
  await waitFor(() => server.requests.at(-1).headers["rollout-flags-read"] === "a%2C%C3%A9");
  server.put({ key: "a,é", percent: 0 });
  await waitFor(() => !flags.enabled("a,é", USER));
  assert.deepEqual(flags.log, []);
});

for (const [answer, says] of [
  [[401, ""], "set ROLLOUT_TOKEN"],
  [[200, "<html>sign in</html>"], "not a snapshot"],
  [[200, '{"format":2}'], "upgrade"],
  [[200, '{"format":1,"revision":99,"since":50,"flags":{}}'], "skip"],
  [[304, "", { ETag: '"0"' }], "holds no flags"],
  [[304, "", { "Rollout-Flags-Stale": "true" }], "cannot read its database"],
]) {
  test(`a bad answer is logged once, and the last flags stay: ${says}`, async (t) => {
    const server = await serving(t);
    const flags = await server.client();
    server.answer = answer;
    server.wake();
    await waitFor(() => server.requests.length > 3);
    assert.equal(flags.enabled("checkout", USER), true);
    server.answer = null;
    server.put({ percent: 0 });
    await waitFor(() => !flags.enabled("checkout", USER));
    assert.equal(flags.log.filter((line) => line.includes(says)).length, 1);
  });
}

test("it never throws, and logs no secret", async (t) => {
  const server = await serving(t, { rules: [{ attr: "plan", op: "eq", value: "pro" }] });
  const flags = await server.client();
  const hostile = new Proxy({}, { get: () => assert.fail("hunter2") });
  for (const context of [hostile, "u_1", 7, [USER]]) {
    assert.equal(flags.enabled("checkout", context, { default: true }), true);
    assert.deepEqual(flags.labels("checkout", context), { checkout: "excluded", slice: "none" });
  }
  for (const key of [undefined, Symbol("key"), "__proto__"]) {
    for (const method of ["enabled", "variant", "value"]) assert.ok(!flags[method](key, USER, null));
    assert.deepEqual(Object.values(flags.labels(key, USER)), ["off", "10"]);
  }
  const { log } = flags;
  server.answer = DOWN;
  const withSecrets = `${server.url.replace("//", "//a:hunter2@")}/hunter2?key=hunter2`;
  for (const url of [
    "",
    "redis://:hunter2@127.0.0.1",
    "http://a:hunter2/x@127.0.0.1",
    "http://[hunter2",
    withSecrets,
  ]) {
    const bad = await server.client({ url, token: "hunter2\nx", cache: 7n, wait: "long" });
    assert.deepEqual([await bad.ready(), bad.enabled("checkout"), bad.age], [false, false, Infinity]);
    assert.match(bad.log.join(), /every flag is off/);
    log.push(...bad.log);
  }
  assert.doesNotMatch(log.join(), /hunter2/);
  assert.equal(new FlagClient({ url: "nowhere", logger: { warn: assert.fail } }).enabled("checkout"), false);
});

test("ids and contexts that JSON cannot carry are read as their text", async (t) => {
  const flags = await (await serving(t, { percent: 50 })).client();
  class ObjectId {
    toString = () => "42";
  }
  class Account {
    get user_id() {
      return "42";
    }
  }
  const expected = flags.details("checkout", { user_id: "42" });
  const byId = [42n, Buffer.from("42"), new ObjectId()].map((id) => ({ user_id: id }));
  for (const context of [...byId, new Account(), new Map([["user_id", 42]])]) {
    assert.deepEqual(flags.details("checkout", context), expected);
  }
  for (const id of [new Date(0), Number.NaN, Buffer.of(0xff), Promise.resolve("42")]) {
    assert.equal(flags.details("checkout", { user_id: id }).reason, "no_id");
  }
  flags.enabled("checkout", { user_id: 2 ** 60 });
  assert.match(flags.log.join("\n"), /^.*cannot be an id.*\n.*may have lost digits.*$/);
});

test("a value is a copy, and the default is for those who are out", async (t) => {
  const server = await serving(t, { variants: { wide: { weight: 100, value: { columns: 3 } } } });
  const flags = await server.put({ key: "off", percent: 0 }).client();
  flags.value("checkout", USER).columns = 0;
  assert.deepEqual([flags.variant("checkout", USER), flags.value("checkout", USER)], ["wide", { columns: 3 }]);
  assert.equal(flags.value("off", USER, { default: 5 }), 5);
  assert.equal(flags.enabled("off", USER, { default: true }), false);
});

test("a pattern that would backtrack for ever gets its answer", async (t) => {
  const flags = await (await serving(t, { rules: [{ attr: "name", op: "regex", value: "^(a+)+$" }] })).client();
  assert.equal(flags.details("checkout", { name: `${"a".repeat(20_000)}!` }).reason, "outside_audience");
});

test("a flag from a newer worker is off, or keeps its last definition and only goes down", async (t) => {
  const staff = { id: "staff", match: [], percent: 100, bucket_by: null };
  const server = (await serving(t, { groups: [staff] })).put({ key: "new", segments: [] });
  const flags = await server.client();
  assert.deepEqual([flags.enabled("checkout", USER), flags.details("new", USER).reason], [true, "error"]);
  for (const [change, reason] of [
    [{ groups: [staff] }, "inside_percent"],
    [{ groups: [{ ...staff, percent: 0 }] }, "outside_percent"],
    [{ groups: [staff] }, "outside_percent"],
    [{ killed: true }, "killed"],
  ]) {
    server.put({ ...change, segments: [] });
    await waitFor(() => flags.revision === server.revision);
    assert.equal(flags.details("checkout", USER).reason, reason);
  }
});

test("a start while the server is down has the cached flags, exactly, and then follows", async (t) => {
  const [id, cache] = [2n ** 53n + 1n, cachePath(t)];
  const server = await serving(t, { rules: [{ attr: "id", op: "in", value: [id, 1e23] }] });
  (await server.client({ cache })).close();
  utimesSync(cache, new Date(), new Date(Date.now() - 3_600_000));
  server.answer = DOWN;
  const flags = await server.client({ cache });
  const answers = [id, 1e23, id - 1n, 10n ** 23n].map((each) => flags.enabled("checkout", { id: each }));
  assert.deepEqual(answers, [true, true, false, false]);
  assert.ok(flags.age >= 3599 && flags.log.join().includes("using the cached flags"));
  server.put({ percent: 0 }).answer = null;
  await waitFor(() => !flags.enabled("checkout", { id }) && flags.age < 100);
});

test("a server that has gone back cannot undo a cached rollback", async (t) => {
  const [server, cache] = [(await serving(t)).put({ percent: 0 }), cachePath(t)];
  (await server.client({ cache })).close();
  server.revision = 0;
  const flags = await server.put().client({ cache });
  assert.equal(flags.enabled("checkout", USER), false);
  assert.match(flags.log.join(), /older than ours/);
});

test("a move from /staging to /prod keeps none of staging's flags, whether prod is down, empty or older", async (t) => {
  const [server, cache] = [(await serving(t)).put(), cachePath(t)];
  (await server.client({ url: `${server.url}/staging`, cache })).close();
  const reason = async () =>
    (await server.client({ url: `${server.url}/prod`, cache })).details("checkout", USER).reason;
  server.answer = DOWN;
  assert.equal(await reason(), "unknown_flag");
  Object.assign(server, { answer: null, revision: 0 });
  assert.equal(await reason(), "unknown_flag");
  server.put({ percent: 0 });
  assert.equal(await reason(), "outside_percent");
  server.answer = DOWN;
  assert.equal(await reason(), "outside_percent");
});

test("a damaged cache is replaced, and one that cannot be written stops nothing", async (t) => {
  const [server, cache] = [await serving(t), cachePath(t)];
  (await server.client({ cache })).close();
  const whole = readFileSync(cache, "utf8");
  writeFileSync(cache, whole.slice(0, -30));
  assert.match((await server.client({ cache })).log.join(), /ignoring the flags cache/);
  assert.equal(readFileSync(cache, "utf8"), whole);
  const flags = await server.client({ cache: join(cache, "inside-a-file") });
  assert.ok(flags.enabled("checkout", USER) && flags.log.join().includes("cannot write the flags cache"));
});

for (const [state, answer, printed] of [
  ["up", null, "true"],
  ["down", DOWN, "false"],
  ["silent", SILENT, "false"],
]) {
  test(`a process ends by itself, and not before ready(), while the server is ${state}`, async (t) => {
    const server = Object.assign(await serving(t), { answer });
    const program = `const flags = new (require("rollout-worker-sdk").FlagClient)({ wait: ${answer ? 0.3 : 60} });
      flags.ready().then(() => console.log(flags.enabled("checkout")))`;
    const options = { cwd: here, env: { ROLLOUT_FLAGS_URL: server.url }, timeout: 60_000 };
    assert.equal((await promisify(execFile)(process.execPath, ["-e", program], options)).stdout.trim(), printed);
  });
}

test("close() ends a ready() that is waiting", async (t) => {
  const server = Object.assign(await serving(t), { answer: SILENT });
  const log = [];
  const flags = new FlagClient({ url: server.url, wait: 60, logger: { warn: (line) => log.push(line) } });
  const ready = flags.ready();
  flags.close();
  assert.deepEqual([await ready, log], [false, []]);
});

test("the first evaluation after a freeze has the rollback, and a silent server only delays it", async (t) => {
  const server = await serving(t);
  // It freezes itself, so that the evaluation is the very next thing that it does.
  const program = `import { FlagClient } from "rollout-worker-sdk";
    const flags = new FlagClient({ refreshAfter: 0.4, refreshWait: Number(process.env.WAIT), wait: 60 });
    await flags.ready();
    console.log(flags.enabled("checkout"));
    process.kill(process.pid, "SIGSTOP");
    console.log(flags.enabled("checkout"));`;
  for (const [WAIT, answer, after] of [
    ["60", null, "false"],
    ["0.2", SILENT, "true"],
  ]) {
    const env = { ROLLOUT_FLAGS_URL: server.put().url, WAIT };
    const child = spawn(process.execPath, ["--input-type=module", "-e", program], { cwd: here, env });
    t.after(() => child.kill("SIGKILL"));
    const ended = once(child, "exit");
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    assert.equal((await lines.next()).value, "true");
    await sleep(700);
    server.answer = answer;
    server.put({ percent: 0 });
    const thaw = setInterval(() => child.kill("SIGCONT"), 100);
    assert.equal((await lines.next().finally(() => clearInterval(thaw))).value, after);
    await ended;
  }
});
