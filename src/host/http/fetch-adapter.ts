// Adapts the HTTP handler to a Fetch Request and Response.
import { onAbort } from "../../base/abort.js";
import { RMIConfigurationError } from "../../base/errors.js";
import type { Acceptor } from "../admission/acceptor.js";
import { WorkerRequest } from "../runtimes/worker-request.js";
import type { HttpHandler, Target } from "./handler.js";
import { isStream, type ResponseStream } from "./messages.js";

interface BunServer {
  /** Sets the seconds for which the request's connection may be idle. 0 means no limit. */
  timeout?(request: Request, seconds: number): void;
}

const BODY_USED =
  "The request's body was read before farcall got it. Call host.fetch before any middleware that parses bodies, or " +
  "give that middleware request.clone()";

function toReadable(body: ResponseStream): ReadableStream<Uint8Array> {
  let cancelled = false;
  const source: UnderlyingDefaultSource<Uint8Array> = {
    async pull(controller) {
      // An error makes the runtime log it, so it is raised only if the client has no other way to notice.
      const chunk = await (body.hasEndMark ? body.next().catch(() => undefined) : body.next());
      if (cancelled) return;
      if (chunk) controller.enqueue(chunk);
      else controller.close();
    },
    cancel() {
      cancelled = true;
      body.cancel();
    },
  };
  return new ReadableStream(source, { highWaterMark: 0 });
}

/** @internal `context` is the second argument of the runtime's handler. */
export async function serveFetch(
  handler: HttpHandler,
  acceptor: Acceptor<Request>,
  target: Target,
  request: Request,
  context: unknown,
): Promise<Response> {
  // Bun cuts off a request that is silent for 10 seconds, even while its call runs. farcall has its own deadlines.
  const bun = "Bun" in globalThis ? (context as BunServer | undefined) : undefined;
  bun?.timeout?.(request, 0);
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  let stopListening: (() => void) | undefined;
  const { status, headers, body } = await handler.respond(acceptor, target, {
    request,
    home: WorkerRequest.current(),
    method: request.method,
    header: (name) => request.headers.get(name) ?? undefined,
    async read() {
      if (!reader && (request.bodyUsed || request.body?.locked)) throw new RMIConfigurationError(BODY_USED);
      return (await (reader ??= request.body?.getReader())?.read())?.value;
    },
    onDisconnect(cancel) {
      // Deno prints a warning for any use of the signal.
      if ("Deno" in globalThis) return;
      if (request.signal.aborted) cancel();
      else stopListening = onAbort(request.signal, cancel);
    },
  });
  // From here on, the runtime reports a disconnect by cancelling the body.
  stopListening?.();
  if (isStream(body)) return new Response(toReadable(body), { status, headers });
  bun?.timeout?.(request, Math.min(Math.ceil(acceptor.timeout / 1000), 255));
  return new Response(body, { status, headers });
}
