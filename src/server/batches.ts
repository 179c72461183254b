// Adapts the HTTP handler, which serves batches and JSON calls, to Node's HTTP server.
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { after, type Timer } from "../base/timers.js";
import type { Acceptor } from "../host/admission/acceptor.js";
import { HttpHandler, methodOf, type HttpOptions, type Target } from "../host/http/handler.js";
import { isStream, type ResponseStream } from "../host/http/messages.js";
import { isBatchType } from "../transports/http/batch-format.js";
import { routeRequests } from "./routing.js";

/** The rest of a refused body is discarded for this many milliseconds. Closing at once could lose the response. */
const LINGER = 2000;
const EVENTS = ["readable", "end", "close"];

/** Returns the next chunk. The socket is read no faster than this is called. */
function readChunk(request: IncomingMessage): Promise<Uint8Array | undefined> {
  return new Promise((resolve, reject) => {
    const isSettled = (): boolean => {
      const chunk = request.read() as Buffer | null;
      // Over HTTP/2, a request that is aborted ends too.
      if (request.aborted || (request.destroyed && !request.readableEnded)) reject(new Error("The client has gone"));
      else if (chunk || request.readableEnded || request.complete) resolve(chunk ?? undefined);
      else return false;
      return true;
    };
    const check = (): void => {
      if (isSettled()) for (const event of EVENTS) request.off(event, check);
    };
    if (!isSettled()) for (const event of EVENTS) request.on(event, check);
  });
}

async function stream(body: ResponseStream, response: ServerResponse): Promise<void> {
  body.onAbort = () => response.destroy();
  // The first chunk may take a long time, and the client should know meanwhile that the call has started.
  response.flushHeaders();
  // There is no heartbeat, so only TCP can find out that the client of an idle stream has vanished.
  response.socket?.setKeepAlive(true, 15_000);
  try {
    for (let chunk; (chunk = await body.next());) await new Promise((resolve) => response.write(chunk, resolve));
    response.end();
  } catch {
    response.destroy();
  }
}

async function serve(
  handler: HttpHandler,
  acceptor: Acceptor<IncomingMessage>,
  target: Target,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  let cancel: (() => void) | undefined;
  const closed = new Promise<void>((resolve) => response.on("close", () => resolve(cancel?.())));
  const { status, headers, body } = await handler.respond(acceptor, target, {
    request,
    method: request.method,
    header: (name) => request.headers[name]?.toString(),
    read: () => readChunk(request),
    onDisconnect: (listener) => (cancel = listener),
  });
  response.statusCode = status;
  for (const name in headers) response.setHeader(name, headers[name]);
  if (!request.complete) {
    after(LINGER, () => request.complete || request.socket.destroy()).unref();
    request.removeAllListeners("readable").resume();
  }
  if (isStream(body)) await Promise.race([stream(body, response), closed]);
  else {
    cancel = undefined;
    response.end(body);
  }
  // What is left to send is no longer charged to the ledger, so the client may not take long to read it.
  const deadline = after(acceptor.timeout, () => response.writableFinished || response.destroy());
  await closed;
  clearTimeout(deadline);
}

/** The sockets on which a request waits for the response to an earlier one. */
const queueing = new WeakSet<Socket>();

/**
 * HTTP/1.1 lets a client send requests without waiting for the responses. Node would hold all those responses, and
 * would tell none of them if the socket closed. So one request waits until the socket is free, and more are refused.
 */
function whenSocketIsFree({ socket }: IncomingMessage, response: ServerResponse, start: () => void): void {
  const current = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
  if (!current || current === response) return start();
  if (queueing.has(socket)) return void response.writeHead(429, { "retry-after": "1" }).end();
  queueing.add(socket);
  response.once("socket", () => {
    queueing.delete(socket);
    if (!socket.destroyed) start();
  });
}

interface RouteOptions extends HttpOptions {
  readonly httpServer?: object;
  readonly closeTimeout?: number;
}

/**
 * @internal Takes a server's batches and JSON calls before its "request" listeners see them. Returns the function that
 * stops this once the sessions have ended, and that resolves when their responses have been sent.
 */
export function routeBatches(
  server: Server,
  path: string | undefined,
  acceptor: Acceptor<IncomingMessage>,
  options: RouteOptions,
): () => Promise<void> {
  const { httpServer, closeTimeout = 10_000 } = options;
  const handler = new HttpHandler(options);
  const responding = new Set<Promise<void>>();
  const targetOf = ({ url = "", headers }: IncomingMessage): Target | undefined =>
    handler.targetOf(url, headers["content-type"]);

  const stopRouting = routeRequests(server, path, {
    takes(request) {
      const target = targetOf(request);
      if (!target || !httpServer) return target !== undefined;
      // On a shared server, the other HTTP methods are the program's. Without a path, so are the other content types.
      if (request.method !== methodOf(target) && request.method !== "OPTIONS") return false;
      return path !== undefined || isBatchType(request.headers["content-type"]);
    },
    serve(request, response) {
      whenSocketIsFree(request, response, () => {
        const done: Promise<void> = serve(handler, acceptor, targetOf(request)!, request, response)
          .catch((error: unknown) => (response.destroy(), acceptor.report(error)))
          .then(() => void responding.delete(done));
        responding.add(done);
      });
    },
  });
  return async () => {
    let timer: Timer | undefined;
    await Promise.race([
      Promise.all(responding),
      new Promise<void>((resolve) => (timer = after(closeTimeout, resolve))),
    ]);
    clearTimeout(timer);
    stopRouting();
  };
}
