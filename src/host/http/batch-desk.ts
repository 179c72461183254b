// HTTP's side of a batch, for any runtime: methods, CORS and what can be refused by the headers alone.
import { RMIConnectionRefusedError, ignore, messageOf, type RMIError } from "../../base/errors.js";
import { handshakeLimits } from "../../base/limits.js";
import { Wire } from "../../link/wire.js";
import { BATCH_TYPE, BatchBody, isBatchType } from "../../transports/http/batch-format.js";
import type { Acceptor } from "../admission/acceptor.js";
import { Batch, checkBodySize, type BodySource, type Outcome } from "./batch.js";
import { originCheck, type Origins } from "../admission/origins.js";
import { isOwnRefusal } from "../admission/refusals.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";

/** @internal */
export interface BatchRequest<Request> extends Pick<BodySource, "read"> {
  /** What the hooks get. */
  readonly request: Request;
  readonly home?: WorkerRequest | undefined;
  readonly method: string | undefined;
  header(name: string): string | undefined;
  /** `cancel` is to run if the client goes before it has an answer. */
  whenGone(cancel: () => void): void;
}

/** @internal */
export interface BatchResponse {
  readonly status: number;
  readonly headers: Record<string, string>;
  readonly body?: Outcome["body"] | string;
}

const HEADERS_BY_STATUS: Record<number, Record<string, string>> = {
  401: { "www-authenticate": "farcall" },
  429: { "retry-after": "1" },
  503: { "retry-after": "1" },
};

/** The body of a refusal that no session has given. */
function goodbye(error: RMIError): Uint8Array<ArrayBuffer> {
  const body = new BatchBody();
  const transport = { open: ignore, close: ignore, send: (bytes: Uint8Array) => body.writeMessage(bytes) };
  new Wire(transport, handshakeLimits, { frame: ignore, ended: ignore }).sayGoodbye({ error, retry: false });
  return body.read();
}

/** @internal */
export class BatchDesk {
  readonly #checkOrigin: (origin: string | undefined) => void;
  readonly #allowsAll: boolean;

  constructor(origins: Origins | undefined) {
    this.#checkOrigin = originCheck(origins);
    this.#allowsAll = [origins].flat().includes("*");
  }

  /** Never rejects. */
  async answer<Request>(acceptor: Acceptor<Request>, request: BatchRequest<Request>): Promise<BatchResponse> {
    const origin = request.header("origin");
    const headers: Record<string, string> = { "cache-control": "no-store", "x-content-type-options": "nosniff" };
    const text = (status: number, body: string, more?: object): BatchResponse => {
      return { status, headers: { ...headers, "content-type": "text/plain; charset=utf-8", ...more }, body };
    };
    const framed = ({ status, body }: Outcome): BatchResponse => {
      return { status, headers: { ...headers, "content-type": BATCH_TYPE, ...HEADERS_BY_STATUS[status] }, body };
    };
    const turnAway = (status: number, cause: unknown, error: RMIError): BatchResponse => {
      acceptor.counts.refusals++;
      acceptor.report(cause);
      return framed({ status, body: goodbye(error) });
    };

    try {
      this.#checkOrigin(origin);
    } catch (cause) {
      const why = isOwnRefusal(cause) ? messageOf(cause) : "the origin is not allowed";
      return turnAway(403, cause, new RMIConnectionRefusedError(`The server refused the connection: ${why}`));
    }
    Object.assign(headers, this.#corsFor(origin));
    if (request.method === "OPTIONS") return { status: 204, headers: { ...headers, ...preflight(request) } };
    if (request.method !== "POST") {
      return text(405, "This is a farcall server. Reach it with connect() or httpBatch().\n", { allow: ALLOWED });
    }
    if (
      !isBatchType(request.header("content-type")) ||
      (request.header("content-encoding") ?? "identity") !== "identity"
    ) {
      return text(415, `A batch has the type ${BATCH_TYPE}, and no content encoding. Send it with httpBatch().\n`);
    }
    const length = Number(request.header("content-length"));
    // `connectionOptions` may raise the limit, which is then checked once the client is admitted.
    const tooLarge = !acceptor.options.connectionOptions && checkBodySize(length, acceptor.limits.maxMessageBytes);
    if (tooLarge) return turnAway(413, tooLarge, tooLarge);

    const batch = new Batch({ length, read: () => request.read() }, acceptor, request.home);
    batch.start(acceptor.accept(batch.answer, request.request, undefined, batch));
    request.whenGone(() => batch.answer.cancel());
    return framed(await batch.outcome);
  }

  /** With `"*"`, no page gets to send its cookies. */
  #corsFor(origin: string | undefined): Record<string, string> {
    if (this.#allowsAll) return { "access-control-allow-origin": "*" };
    if (origin === undefined) return {};
    return { "access-control-allow-origin": origin, "access-control-allow-credentials": "true", vary: "origin" };
  }
}

const ALLOWED = "POST, OPTIONS";

function preflight(request: BatchRequest<unknown>): Record<string, string> {
  return {
    allow: ALLOWED,
    "access-control-allow-methods": "POST",
    "access-control-allow-headers": request.header("access-control-request-headers") ?? "content-type",
    "access-control-max-age": "600",
  };
}
