/** Asks the web server for snapshots. Nothing here keeps the process alive. */

import { createHash } from "node:crypto";
import * as http from "node:http";
import * as https from "node:https";
import { MessageChannel, receiveMessageOnPort, Worker } from "node:worker_threads";
import { readSnapshot, type Snapshot, SourceError } from "./snapshot.js";

const TIMEOUT_MS = 5000;
const LONGEST_BLOCK_MS = 60_000;
/** Proxies refuse long headers. */
const LONGEST_HEADER = 4000;
const ADVICE: Record<number, string> = {
  401: ": set ROLLOUT_TOKEN or pass token",
  403: ": check the token",
  404: ": check the URL",
};

/** One request, made by a thread that the main one waits for. It is text, so that bundlers leave it whole. */
const BLOCKING_REQUEST = `
import("node:worker_threads").then(async ({ workerData: { url, headers, port, done } }) => {
  const finish = (message) => {
    port.postMessage(message);
    Atomics.store(done, 0, 1);
    Atomics.notify(done, 0);
  };
  const fail = (error) => finish({ failure: error.code ?? error.name });
  try {
    const { get } = await import(url.startsWith("https:") ? "node:https" : "node:http");
    get(url, { headers }, (response) => {
      let body = "";
      response.setEncoding("utf8").on("data", (chunk) => { body += chunk; }).on("error", fail);
      response.on("end", () => finish({ status: response.statusCode, headers: response.headers, body }));
    }).on("error", fail);
  } catch (error) {
    fail(error);
  }
});`;

/** One answer from the server. */
export interface Update {
  /** Of the flags that the server holds; 0 if it has none. */
  revision: number;
  changes: Snapshot | null;
  /** Why the server's own flags may be out of date. */
  problem: string | null;
}

interface Answer {
  status: number | undefined;
  headers: http.IncomingHttpHeaders;
  body: string;
}

export class Source {
  /** With no secret in it. The path tells one server from another, but may be a secret, so it is hashed. */
  readonly name: string;
  private readonly base: string;
  private readonly headers: Record<string, string> = { Accept: "application/json" };
  private readonly transport: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(address: string, token: string | undefined) {
    if (!/^https?:\/\//i.test(address)) {
      throw new SourceError("pass url, or set ROLLOUT_FLAGS_URL, to the http(s):// address of `rollout serve`");
    }
    const url = new URL(address);
    if (`${url.pathname}${url.search}${url.hash}`.includes("@")) {
      throw new SourceError("the URL is malformed: / ? # in a user name or password must be %-encoded");
    }
    const path = url.pathname.replace(/\/+$/, "");
    const hashed = createHash("sha256").update(path).digest("hex").slice(0, 8);
    this.name = path ? `${url.origin} (path ${hashed})` : url.origin;
    this.base = `${url.origin}${path}`;
    if (token) {
      this.headers.Authorization = `Bearer ${token.trim()}`;
    } else if (url.username) {
      const pair = decodeURIComponent(`${url.username}:${url.password}`);
      this.headers.Authorization = `Basic ${Buffer.from(pair).toString("base64")}`;
    }
    this.transport = url.protocol === "https:" ? https : http;
    this.agent = new this.transport.Agent({ keepAlive: true });
  }

  /** Names the flags that the application reads, in each request from now on. */
  report(keys: string[]): void {
    const names = `${keys.map(encodeURIComponent).join(",")},`.slice(0, LONGEST_HEADER);
    this.headers["Rollout-Flags-Read"] = names.slice(0, Math.max(0, names.lastIndexOf(",")));
  }

  /** Asks what changed after `since`. The server may hold the request for `holdSeconds`. */
  async ask(since: number, holdSeconds: number, signal: AbortSignal): Promise<Update> {
    let timer: NodeJS.Timeout | undefined;
    const answer = new Promise<Answer>((resolve, reject) => {
      const options = { headers: this.headers, agent: this.agent, signal };
      const request = this.transport.get(this.url(since, holdSeconds), options, (response) => {
        let body = "";
        response.setEncoding("utf8").on("error", reject);
        response.on("data", (chunk: string) => {
          body += chunk;
        });
        response.on("end", () => resolve({ status: response.statusCode, headers: response.headers, body }));
      });
      request.on("socket", (socket) => socket.unref()).on("error", reject);
      const giveUp = () => request.destroy(new SourceError("it did not answer in time"));
      timer = setTimeout(giveUp, holdSeconds * 1000 + TIMEOUT_MS).unref();
    });
    return updateFrom(await answer.finally(() => clearTimeout(timer)), since);
  }

  /** Asks what changed after `since`, and blocks the event loop until the answer or the timeout. */
  askBlocking(since: number, timeoutMs: number): Update {
    const { port1, port2: port } = new MessageChannel();
    const done = new Int32Array(new SharedArrayBuffer(4));
    const workerData = { url: this.url(since, 0), headers: this.headers, port, done };
    // With none of the process's options, so that the application's preloaded modules do not run again.
    const options = { eval: true, workerData, transferList: [port], execArgv: [], env: {} };
    const worker = new Worker(BLOCKING_REQUEST, options).on("error", () => undefined);
    worker.unref();
    Atomics.wait(done, 0, 0, Math.min(timeoutMs, LONGEST_BLOCK_MS));
    const answer: Answer | { failure: string } | undefined = receiveMessageOnPort(port1)?.message;
    port1.close();
    void worker.terminate();
    if (!answer || "failure" in answer) throw new SourceError(answer?.failure ?? "it did not answer in time");
    return updateFrom(answer, since);
  }

  close(): void {
    this.agent.destroy();
  }

  private url(since: number, holdSeconds: number): string {
    return `${this.base}/api/v1/snapshot?since=${since}&wait=${holdSeconds}`;
  }
}

function updateFrom({ status = 0, headers, body }: Answer, since: number): Update {
  const problem = headers["rollout-flags-stale"] ? "the server cannot read its database" : null;
  if (status === 304) {
    const tagged = /^(?:W\/)?"([0-9]{1,19})"$/.exec(headers.etag ?? "");
    return { revision: tagged ? Number(tagged[1]) : since, changes: null, problem };
  }
  if (status !== 200) throw new SourceError(`it answered HTTP ${status}${ADVICE[status] ?? ""}`);
  const changes = readSnapshot(body);
  return { revision: changes.revision, changes, problem };
}
