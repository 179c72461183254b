// A request and a response, in a form that Node's server and the Fetch API can both be adapted to.
import { KiB } from "../../base/limits.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";

/** A larger body is sent in chunks of this size, so that the server can see whether a slow client still reads. */
export const CHUNK_BYTES = 256 * KiB;

/** @internal */
export interface HttpRequest<Request> {
  /** The runtime's own request, which the hooks are called with. */
  readonly request: Request;
  /** In workerd, the request to which all the work must belong. */
  readonly home?: WorkerRequest | undefined;
  readonly method: string | undefined;
  header(name: string): string | undefined;
  /** Returns the next chunk of the body, or nothing at its end. Rejects if the client has gone. */
  read(): Promise<Uint8Array | undefined>;
  /** Calls `cancel` if the client disconnects before the response has started. */
  onDisconnect(cancel: () => void): void;
}

/** A body that is sent while it is being produced. */
export interface ResponseStream {
  /** Whether the content has an end mark of its own, so that the client notices if it is cut off. */
  readonly hasEndMark: boolean;
  /** Call this only after the last chunk has been sent. Returns nothing at the end, and rejects if it was cut off. */
  next(): Promise<Uint8Array<ArrayBuffer> | undefined>;
  /** The client has gone. */
  cancel(): void;
  /** Called if the body is cut off while a chunk is still being sent. */
  onAbort?: (() => void) | undefined;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: Record<string, string>;
  readonly body?: Uint8Array<ArrayBuffer> | string | ResponseStream;
}

export function isStream(body: HttpResponse["body"]): body is ResponseStream {
  return typeof body === "object" && "next" in body;
}

/** The headers that a status calls for. `scheme` is the kind of credentials that a 401 asks for. */
export function headersFor(status: number, contentType: string, scheme: string): Record<string, string> {
  const headers: Record<string, string> = { "content-type": contentType };
  if (status === 401) headers["www-authenticate"] = scheme;
  if (status === 429 || status === 503) headers["retry-after"] = "1";
  return headers;
}
