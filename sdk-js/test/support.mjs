import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { FlagClient } from "rollout-worker-sdk";
import { stringify } from "../dist/json.js";

export const USER = { user_id: "u_1" };

/** The timeout only ends a test that has already failed. */
export async function waitFor(condition) {
  const deadline = Date.now() + 60_000;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${condition}`);
    await sleep(10);
  }
}

/** A stand-in for the snapshot route. Set `answer` to [status, body, headers] to have it say something else. */
export class Server {
  revision = 0;
  entries = new Map();
  requests = [];
  answer = null;
  #held = new Set();
  #http = createServer((request, response) => {
    const { pathname, searchParams } = new URL(request.url, this.url);
    const [since, wait] = ["since", "wait"].map((name) => Number(searchParams.get(name)));
    this.requests.push({ pathname, since, wait, headers: request.headers });
    const respond = () => {
      const flags = Object.fromEntries([...this.entries].filter(([, entry]) => entry.revision > since));
      const changes = [200, stringify({ format: 1, revision: this.revision, since, flags })];
      const usual = this.revision > since ? changes : [304, "", { ETag: `"${this.revision}"` }];
      const [status, body, headers] = this.answer ?? usual;
      if (status) response.writeHead(status, headers).end(body);
    };
    if (wait && this.revision <= since && !this.answer) this.#held.add(respond);
    else respond();
  });

  static async start(test) {
    const server = new Server();
    await once(server.#http.listen(0, "127.0.0.1"), "listening");
    server.url = `http://127.0.0.1:${server.#http.address().port}`;
    server.test = test;
    test.after(() => server.#http.close().closeAllConnections());
    return server;
  }

  put(given = {}, ramped = null) {
    const key = given.key ?? "checkout";
    const usual = { key, enabled: true, killed: false, bucketing: "murmur3", salt: `${key}:v1`, bucket_by: null };
    const flag = { ...usual, variants: {}, overrides: {}, rules: [], groups: [], percent: 100, ...given };
    this.entries.set(key, { revision: ++this.revision, ramped, flag });
    this.wake();
    return this;
  }

  wake() {
    for (const respond of this.#held) respond();
    this.#held.clear();
  }

  /** A client that has had its first answer. What it logs is in its `log`. */
  async client(options = {}) {
    const log = [];
    const logger = { warn: (message) => log.push(message) };
    const flags = new FlagClient({ url: this.url, wait: 60, refreshAfter: Infinity, logger, ...options });
    this.test.after(() => flags.close());
    await flags.ready();
    return Object.assign(flags, { log });
  }
}
