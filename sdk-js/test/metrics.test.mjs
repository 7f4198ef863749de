import assert from "node:assert/strict";
import { once } from "node:events";
import { connect as connectHttp2, constants } from "node:http2";
import { connect } from "node:net";
import { PassThrough, pipeline } from "node:stream";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import express from "express";
import Fastify from "fastify";
import { AggregatorRegistry, Counter, Registry } from "prom-client";
import { expressMiddleware, fastifyHook, RequestMetrics } from "rollout-worker-sdk/metrics";
import { Server, USER, waitFor } from "./support.mjs";

const user = (request) => ({ user_id: request.headers.user.trim() });

/** Each serves `handle(raw response)` at /, which gives a body or throws. */
const FRAMEWORKS = {
  async Express(metrics, handle) {
    const app = express().set("env", "test").use(expressMiddleware(metrics, user), express.json());
    const server = app.all("/", async (_, response) => response.send(await handle(response))).listen(0, "127.0.0.1");
    await once(server, "listening");
    return server;
  },
  async Fastify(metrics, handle) {
    const app = Fastify().addHook("onRequest", fastifyHook(metrics, user));
    app.all("/", (_, reply) => handle(reply.raw));
    await app.listen({ host: "127.0.0.1", port: 0 });
    return app.server;
  },
};

async function counted(registry, expected) {
  const read = async () => {
    const { values } = await registry.getSingleMetric("http_requests_total").get();
    const some = values.filter(({ value }) => value);
    return Object.fromEntries(some.map(({ labels, value }) => [`${labels.code} ${labels.checkout}`, value]));
  };
  const total = (counts) => Object.values(counts).reduce((sum, each) => sum + each, 0);
  await waitFor(async () => total(await read()) >= total(expected));
  assert.deepEqual(await read(), expected);
}

for (const [name, serve] of Object.entries(FRAMEWORKS)) {
  async function shop(t, handle, options) {
    const [source, registry] = [(await Server.start(t)).put(), new Registry()];
    const flags = await source.client();
    const server = await serve(new RequestMetrics(flags, "checkout", { registry, ...options }), handle);
    t.after(() => server.close().closeAllConnections());
    const { port } = server.address();
    return {
      source,
      flags,
      server,
      get: (path = "/", headers = { user: "u_1" }) => fetch(`http://127.0.0.1:${port}${path}`, { headers }),
      /** Sends the start of a request, and gives its socket once the server has it. */
      async open(method, rest = "\r\n") {
        const socket = connect(port, "127.0.0.1").on("error", () => undefined);
        socket.write(`${method} / HTTP/1.1\r\nHost: shop\r\nuser: u_1\r\n${rest}`);
        await once(server, "request");
        return socket.resume();
      },
      counted: (expected) => counted(registry, expected),
    };
  }

  test(`${name}: requests are counted by the cohort that they began in`, async (t) => {
    const app = await shop(t, async () => {
      app.source.put({ percent: 0 });
      await waitFor(() => !app.flags.enabled("checkout", USER));
      throw new Error("the new path is broken");
    });
    for (const path of ["/", "/absent", "/metrics?a=1"]) await app.get(path);
    await app.get("/absent", {});
    await app.counted({ "500 on": 1, "404 off": 1, "404 excluded": 1 });
    assert.match(app.flags.log.join(), /the context function threw/);
  });

  test(`${name}: users who hang up in mid-upload are no server errors`, async (t) => {
    const app = await shop(t, async () => "fine");
    for (let n = 0; n < 20; n++) {
      const socket = await app.open("POST", 'Content-Type: application/json\r\nContent-Length: 999\r\n\r\n{"a":');
      socket[n % 2 ? "destroy" : "resetAndDestroy"]();
    }
    await app.counted({ "499 on": 20 });
  });

  test(`${name}: a handler that hangs is counted once, whether or not its client waits`, async (t) => {
    const waiting = [];
    const app = await shop(t, () => new Promise((resolve) => waiting.push(resolve)), { hungAfter: 0.2 });
    (await app.open("GET")).destroy();
    const patient = app.get();
    await app.counted({ "504 on": 2 });
    for (const resolve of waiting) resolve("at last");
    await (await patient).text();
    await app.counted({ "504 on": 2 });
  });

  test(`${name}: a handler whose client has left counts as it ends`, async (t) => {
    let fails = false;
    const app = await shop(t, async (response) => {
      await once(response, "close");
      return fails ? Promise.reject(new Error("broken")) : "fine";
    });
    (await app.open("GET")).end();
    await app.counted({ "200 on": 1 });
    fails = true;
    (await app.open("GET")).end();
    await app.counted({ "200 on": 1, "500 on": 1 });
  });

  test(`${name}: a quiet event stream and a slow upload are not hung, and a broken response is an error`, async (t) => {
    const responses = [];
    const stream = (response) => {
      responses.push(response.writeHead(200, { "Content-Type": "text/event-stream" }));
      response.write("data: 1\n\n");
      return new Promise(() => undefined);
    };
    const app = await shop(t, stream, { hungAfter: 0.3 });
    const [listener] = [await app.open("GET"), await app.open("GET")];
    const upload = await app.open("POST", "Content-Type: application/json\r\nContent-Length: 9\r\n\r\n{");
    await sleep(700);
    for (const each of [listener, upload, responses[1]]) each.destroy();
    await app.counted({ "200 on": 1, "499 on": 1, "500 on": 1 });
  });
}

const never = () => new Promise(() => undefined);
const reset = Object.assign(new Error("aborted"), { code: "ECONNRESET" });

/** What a handler does with the raw response, whether its client then leaves, and the code that it counts under. */
const ENDINGS = {
  "it answers": [(response) => response.end("fine"), false, 200],
  "it hangs": [never, false, 504],
  "it hangs, and the client leaves": [never, true, 504],
  "it begins, hangs, and the client leaves": [(response) => response.write("["), true, 504],
  "it goes on writing after the client left": [
    (response) => response.once("close", () => setImmediate(() => response.write("a"))),
    true,
    499,
  ],
  "it fails after the client left": [
    (response) => response.once("close", () => Object.assign(response, { statusCode: 500 }).end()),
    true,
    500,
  ],
  "the client leaves a piped answer": [(response) => new PassThrough().pipe(response), true, 499],
  "the client leaves a download": [(response) => response.write(Buffer.alloc(2 ** 25)), true, 499],
  "the client leaves an event stream": [
    (response) => response.writeHead(200, { "Content-Type": "text/event-stream" }).write(":"),
    true,
    200,
  ],
  "its upstream is reset in mid-body": [
    (response) => {
      const upstream = new PassThrough();
      pipeline(upstream, response, () => undefined);
      upstream.write("a", () => setImmediate(() => upstream.destroy(reset)));
    },
    false,
    500,
  ],
};

for (const http2 of [false, true]) {
  async function exchange(t, handle, send) {
    const [flags, registry] = [await (await Server.start(t)).put().client(), new Registry()];
    const app = Fastify({ http2, forceCloseConnections: true });
    app.addHook("onRequest", fastifyHook(new RequestMetrics(flags, "checkout", { registry, hungAfter: 0.3 }), user));
    app.all("/", (_, reply) => void handle(reply.hijack().raw));
    const url = await app.listen({ host: "127.0.0.1", port: 0 });
    const ignore = () => undefined;
    const client = (http2 ? connectHttp2(url) : connect(new URL(url).port, "127.0.0.1")).on("error", ignore);
    t.after(() => client.destroy());
    t.after(() => app.close());
    const [method, rest] = send
      ? ["POST", `Content-Type: text/plain\r\nContent-Length: 99\r\n\r\n${send}`]
      : ["GET", "\r\n"];
    const headers = { ":method": method, user: "u_1", ...(send && { "content-type": "text/plain" }) };
    const stream = http2 ? client.request(headers).on("error", ignore) : client;
    if (!http2) client.write(`${method} / HTTP/1.1\r\nHost: shop\r\nuser: u_1\r\n${rest}`);
    else if (send) stream.write(send);
    await once(app.server, "request");
    return { registry, leave: () => (http2 && !send ? stream.close(constants.NGHTTP2_CANCEL) : client.destroy()) };
  }

  for (const [ending, [handle, leaves, code]] of Object.entries(ENDINGS)) {
    test(`HTTP/${http2 ? 2 : 1}: ${ending}: ${code}`, async (t) => {
      const { registry, leave } = await exchange(t, handle);
      if (leaves) leave();
      await counted(registry, { [`${code} on`]: 1 });
    });
  }

  test(`HTTP/${http2 ? 2 : 1}: a slow upload is not hung, and its end is no error`, async (t) => {
    const { registry, leave } = await exchange(t, never, "half");
    await sleep(500);
    leave();
    await counted(registry, { "499 on": 1 });
  });
}

test("the age of no flags survives a cluster's messages", async (t) => {
  const registry = new Registry();
  new RequestMetrics(await (await Server.start(t)).client(), "checkout", { registry });
  const sent = JSON.parse(JSON.stringify(await registry.getMetricsAsJSON()));
  assert.match(await AggregatorRegistry.aggregate([sent]).metrics(), /^rollout_flags_age_seconds 1000000000$/m);
  assert.throws(() => new RequestMetrics(null, "other", { registry }), /a list of flags/);
});

test("other work can be tracked, and what cannot be exported is refused", async (t) => {
  const flags = await (await Server.start(t)).put().client();
  const registry = new Registry();
  new Counter({ name: "http_requests_total", help: "The application's own.", registers: [registry] });
  for (const [keys, says] of [
    ["checkout", /httpMetrics: false/],
    [["a-b", "a.b"], /share a label/],
    [[..."abcdef"], /triples/],
    [[], /at least one/],
  ]) {
    assert.throws(() => new RequestMetrics(flags, keys, { registry }), says);
  }
  new RequestMetrics(flags, "checkout", { registry, httpMetrics: false }).track(USER).end(502);
  assert.match(
    await registry.metrics(),
    /^rollout_requests_total\{flag="checkout",cohort="on",slice="10",code="5xx"} 1$/m,
  );
});

test("events start at zero, and are counted by cohort and slice", async (t) => {
  const flags = await (await Server.start(t)).put().client();
  const registry = new Registry();
  const metrics = new RequestMetrics(flags, "checkout", { registry, events: ["cart", "order"] });
  for (const event of ["cart", "cart", "order", "odrer"]) metrics.count(event, USER);
  const lines = (await registry.metrics()).split("\n").filter((line) => line.startsWith("rollout_events_total"));
  assert.equal(lines.length, 2 * 34);
  assert.deepEqual(
    lines.filter((line) => !line.endsWith(" 0")),
    [
      'rollout_events_total{flag="checkout",cohort="on",slice="10",event="cart"} 2',
      'rollout_events_total{flag="checkout",cohort="on",slice="10",event="order"} 1',
    ],
  );
});
