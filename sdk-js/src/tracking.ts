/** Follows one request from its start until it ends or hangs, and decides which code it counts under. */

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";

export type RawRequest = IncomingMessage | Http2ServerRequest;
export type RawResponse = ServerResponse | Http2ServerResponse;

/** The codes recorded when a client left before it had its answer, as in nginx, and for a request that hangs. */
const CLIENT_LEFT = 499;
const HUNG = 504;
const BROKEN_OFF = 500;
/** The errors on a socket that are the client's doing. */
const CLIENT_ERRORS = /^(ECONNRESET|EPIPE|ETIMEDOUT|ERR_HTTP_REQUEST_TIMEOUT|HPE_.*)$/;

/** Times a request, and records it once: when it ends, or when it has made no progress for too long. */
export class Timing {
  /** Whether the lack of progress is not the application's doing. */
  isExcused = () => false;
  private readonly began = performance.now();
  private timer: NodeJS.Timeout | null;

  constructor(
    private readonly record: (code: string, seconds: number) => void,
    hungAfterMs: number,
  ) {
    this.timer = setTimeout(() => (this.isExcused() ? this.noteProgress() : this.end(HUNG)), hungAfterMs).unref();
  }

  noteProgress(): void {
    this.timer?.refresh();
  }

  end(code: number | string = 200): void {
    if (!this.timer) return;
    clearTimeout(this.timer);
    this.timer = null;
    this.record(String(code), (performance.now() - this.began) / 1000);
  }
}

/** What HTTP/1 and HTTP/2 tell in different ways. */
interface Connection {
  isClosed(): boolean;
  wasClosedByClient(): boolean;
  isUploaded(): boolean;
  /** Whether the client has yet to send what the application would read, or to read what it has sent. */
  waitsForClient(): boolean;
}

function overHttp1(request: IncomingMessage, response: ServerResponse): Connection {
  const { socket } = request;
  return {
    isClosed: () => socket.destroyed,
    wasClosedByClient: () =>
      socket.readableEnded || CLIENT_ERRORS.test((socket.errored as NodeJS.ErrnoException | null)?.code ?? ""),
    isUploaded: () => request.complete,
    waitsForClient: () => (!request.complete && request.readableLength === 0) || response.writableNeedDrain,
  };
}

function overHttp2(request: Http2ServerRequest): Connection {
  const { stream } = request;
  const isClosed = () => stream.closed || stream.destroyed;
  // A closed stream no longer says whether the client had finished, so that is remembered.
  let uploaded = stream.endAfterHeaders;
  const isUploaded = () => {
    uploaded ||= !isClosed() && stream.state.remoteClose === 1;
    return uploaded;
  };
  request.once("end", isUploaded);
  return {
    isClosed,
    wasClosedByClient: () => true, // the application closes a stream through `response.destroy`
    isUploaded,
    waitsForClient: () => (!isUploaded() && stream.readableLength === 0) || stream.writableNeedDrain,
  };
}

/** Ends the timing as the exchange ends. Only a response that the application finished counts under its status. */
export function follow(request: RawRequest, response: RawResponse, timing: Timing): void {
  const connection =
    request.httpVersionMajor === 2
      ? overHttp2(request as Http2ServerRequest)
      : overHttp1(request as IncomingMessage, response as ServerResponse);
  let [isFinished, isEventStream, isPiped, isClientBehind] = [false, false, false, false];
  timing.isExcused = () => !connection.isClosed() && (isEventStream || connection.waitsForClient());
  const endWithStatus = () => {
    const isUploadBroken = !connection.isUploaded() && connection.isClosed() && connection.wasClosedByClient();
    timing.end(isUploadBroken ? CLIENT_LEFT : response.statusCode);
  };

  before(response, "writeHead", (...given) => {
    isEventStream = JSON.stringify([given.at(-1), response.getHeader("content-type")]).includes("text/event-stream");
  });
  before(response, "write", () => {
    if (connection.isClosed()) return timing.end(CLIENT_LEFT);
    timing.noteProgress();
    queueMicrotask(() => {
      isClientBehind = connection.waitsForClient();
    });
  });
  before(response, "end", () => {
    isFinished = true;
    if (connection.isClosed()) endWithStatus();
  });
  before(response, "destroy", () => {
    if (!isFinished) timing.end(connection.isClosed() && connection.wasClosedByClient() ? CLIENT_LEFT : BROKEN_OFF);
  });
  request.once("end", () => timing.noteProgress());
  response.once("pipe", () => {
    isPiped = true;
  });
  response.on("drain", () => {
    isClientBehind = false;
  });
  response.once("finish", () => isFinished && endWithStatus());
  response.once("close", () => {
    if (isFinished) endWithStatus();
    else if (!connection.wasClosedByClient()) timing.end(BROKEN_OFF);
    else if (isEventStream) timing.end(response.statusCode);
    else if (!connection.isUploaded() || isPiped || isClientBehind) timing.end(CLIENT_LEFT);
    // Otherwise the handler is still at work, and may yet answer, fail or hang.
  });
}

/** Calls `look` whenever a method of the response is about to run. */
function before(response: RawResponse, name: string, look: (...given: unknown[]) => void): void {
  const method = Reflect.get(response, name) as (...given: unknown[]) => unknown;
  Reflect.set(response, name, (...given: unknown[]) => {
    look(...given);
    return method.apply(response, given);
  });
}
