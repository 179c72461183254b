import type { Acceptor } from "../admission/acceptor.js";
import { serveFetch } from "./fetch-adapter.js";
import type { HttpHandler } from "./handler.js";

/** @internal Until the host calls `serveFetch` itself. */
export function answerBatch(
  handler: HttpHandler,
  acceptor: Acceptor<Request>,
  request: Request,
  _home: unknown,
): Promise<Response> {
  return serveFetch(handler, acceptor, "batch", request, undefined);
}
