// HTTP batches on a server of Node's.
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { ignore } from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import type { Acceptor } from "../host/admission/acceptor.js";
import type { AnswerStream } from "../host/http/batch-answer.js";
import { BatchDesk } from "../host/http/batch-desk.js";
import type { Origins } from "../host/admission/origins.js";
import { pathIn } from "../host/admission/paths.js";
import { isBatchType } from "../transports/http/batch-format.js";

/** Milliseconds for which the rest of a refused body is discarded. Closing at once could wipe out the refusal. */
const LINGER = 2000;
const EVENTS = ["readable", "end", "close"];

/** Reads no faster than it is asked to. */
function readChunk(request: IncomingMessage): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    const look = (): void => {
      const chunk = request.read() as Buffer | null;
      // Over HTTP/2, a request that is aborted ends too.
      const isGone = request.aborted || (request.destroyed && !request.readableEnded);
      if (!chunk && !isGone && !request.readableEnded) return;
      for (const event of EVENTS) request.off(event, look);
      if (isGone) reject(new Error("The client has gone"));
      else resolve(chunk ?? undefined);
    };
    for (const event of EVENTS) request.on(event, look);
    look();
  });
}

async function stream(body: AnswerStream, response: ServerResponse): Promise<void> {
  body.onAbort = () => response.destroy();
  try {
    for (let chunk; (chunk = await body.next());) await new Promise((resolve) => response.write(chunk, resolve));
    response.end();
  } catch {
    response.destroy();
  }
}

async function serve(
  desk: BatchDesk,
  acceptor: Acceptor<IncomingMessage>,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const left = new Promise((resolve) => response.on("close", resolve));
  const { status, headers, body } = await desk.answer(acceptor, {
    request,
    method: request.method,
    header: (name) => request.headers[name]?.toString(),
    read: () => readChunk(request),
    whenGone: (cancel) => void left.then(cancel),
  });
  response.statusCode = status;
  for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
  const written = typeof body === "object" && "next" in body ? stream(body, response) : void response.end(body);
  if (!request.complete) {
    const timer = after(LINGER, () => request.complete || request.socket.destroy());
    timer.unref();
    request.removeAllListeners("readable").resume();
  }
  await Promise.race([written, left]);
  // What is left to send is no longer on the ledger.
  const deadline = after(acceptor.timeout, () => response.writableFinished || response.destroy());
  await left;
  clearTimeout(deadline);
}

/** The sockets on which a request waits for the answer to an earlier one. */
const queueing = new WeakSet<Socket>();

/**
 * HTTP/1.1 lets a client send requests ahead. Node would hold all their answers, and tell none of them if the socket
 * closed. So one waits until it has the socket, and any more are refused.
 */
function whenAnswerable({ socket }: IncomingMessage, response: ServerResponse, start: () => void): void {
  const current = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
  if (!current || current === response) return start();
  if (queueing.has(socket)) return void response.writeHead(429, { "retry-after": "1" }).end();
  queueing.add(socket);
  response.once("socket", () => {
    queueing.delete(socket);
    if (!socket.destroyed) start();
  });
}

interface BatchOptions {
  readonly httpServer?: object;
  readonly origins?: Origins;
  readonly closeTimeout?: number;
}

/** Returns whether it takes the request. */
type Handler = (request: IncomingMessage, response: ServerResponse) => boolean;

/** For each HTTP server, by path; the handler of `undefined` is offered every other. */
const routers = new WeakMap<Server, Map<string | undefined, Handler>>();

/** A listener would not do: the program's own would answer the same request. */
function routerOf(server: Server): Map<string | undefined, Handler> {
  const known = routers.get(server);
  if (known) return known;
  const handlers = new Map<string | undefined, Handler>();
  const emit = server.emit.bind(server) as (event: string, ...args: unknown[]) => boolean;
  server.emit = (event: string, ...args: unknown[]): boolean => {
    const [request, response] = args as [IncomingMessage, ServerResponse];
    const handler = event === "request" && (handlers.get(pathIn(request.url ?? "")) ?? handlers.get(undefined));
    return (handler && handler(request, response)) || emit(event, ...args);
  };
  // An HTTP/2 server turns its streams into requests only once somebody listens for those.
  if (server.listenerCount("stream") + server.listenerCount("request") === 0) server.on("request", ignore);
  routers.set(server, handlers);
  return handlers;
}

/**
 * @internal Takes a server's batches before its "request" listeners see them. Returns the function that stops it once
 * the sessions have ended, and resolves when their answers have left.
 */
export function routeBatches(
  server: Server,
  path: string | undefined,
  acceptor: Acceptor<IncomingMessage>,
  { httpServer, origins, closeTimeout = 10_000 }: BatchOptions,
): () => Promise<void> {
  const desk = new BatchDesk(origins);
  const answering = new Set<Promise<void>>();
  routerOf(server).set(path, (request, response) => {
    if (request.method !== "POST" && request.method !== "OPTIONS") return false;
    // Nothing else tells a batch from the program's own requests.
    if (httpServer && path === undefined && !isBatchType(request.headers["content-type"])) return false;
    whenAnswerable(request, response, () => {
      const answered: Promise<void> = serve(desk, acceptor, request, response)
        .catch((error: unknown) => (response.destroy(), acceptor.report(error)))
        .finally(() => answering.delete(answered));
      answering.add(answered);
    });
    return true;
  });
  return async () => {
    let timer: Timer | undefined;
    await Promise.race([
      Promise.all(answering),
      new Promise<void>((resolve) => (timer = after(closeTimeout, resolve))),
    ]);
    clearTimeout(timer);
    routerOf(server).delete(path);
  };
}
