import { RMIConfigurationError, RMIIOFailureError, RMIError, messageOf } from "../../base/errors.js";
import { soon } from "../../base/timers.js";
import { credentialsOf } from "../../connection/dialler.js";
import { resolveOptions } from "../../connection/options.js";
import { withStandIns } from "../../connection/missing-features.js";
import { pipeliningFeature } from "../../features/pipelining/index.js";
import type { Pipeline } from "../../features/pipelining/pipeline-types.js";
import type { Greeting } from "../../link/handshake.js";
import { BATCH_TYPE, isBatchType, withoutLiveValues } from "./batch-format.js";
import { BatchRoot } from "./batch-root.js";
import { BatchSession } from "./batch-session.js";

type HeaderFields = Record<string, string>;

export interface HttpBatchOptions {
  /** For the server's `authenticate`: a value, or a function that is asked for each batch. */
  auth?: unknown;
  /** Headers for each request, or a function that is asked for them. */
  headers?: HeaderFields | (() => HeaderFields | Promise<HeaderFields>);
  /** Default: the global `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
  /** Milliseconds that a call may take. Default: no limit. */
  timeout?: number;
}

/**
 * A batch leaves after this many microtasks without a new call. A timer would stall in a hidden tab, and on a server it
 * would put the calls of two requests under the credentials of one.
 */
const QUIET_TURNS = 32;
/** The failures of `fetch` in Node and Bun that come before any byte is sent. */
const NEVER_SENT = /^(ECONNREFUSED|ConnectionRefused|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/;

function toUrl(address: string | URL): URL {
  const base = globalThis.location?.href;
  try {
    const url = new URL(address, base);
    if (/^(ws|http)s?:$/.test(url.protocol) && !url.username && !url.password)
      return new URL(url.href.replace(/^ws/, "http"));
  } catch {
    // Reported below.
  }
  throw new RMIConfigurationError(
    "The address must start with http:// or https://, or be relative to a page, and have no user name",
  );
}

function adviceFor({ status, type }: Response): string {
  if (type === "opaqueredirect" || (status >= 300 && status < 400)) return "It redirects; give the final address";
  return status >= 500 || status === 429
    ? "The server may be down or busy"
    : "Check the path, and that an RMIServer has `httpBatch: true`";
}

async function post(
  batch: BatchSession,
  address: string | URL,
  options: HttpBatchOptions,
  greeted: (greeting: Greeting) => void,
): Promise<void> {
  const controller = new AbortController();
  const abandon = (): void => {
    batch.fail(new RMIIOFailureError("the answer ended early"));
    controller.abort();
  };
  batch.onAbandoned = abandon;
  let where = "the server";
  let sent = false;
  try {
    const url = toUrl(address);
    // The query may hold secrets, so it stays out of messages.
    where = url.origin + url.pathname;
    const credentials = await credentialsOf(options);
    const headers = new Headers(typeof options.headers === "function" ? await options.headers() : options.headers);
    headers.set("content-type", BATCH_TYPE);
    if (batch.failure || (batch.outgoing.size === 0 && !batch.outgoing.hasUnsentOneWay)) return abandon();
    const body = batch.toRequest(credentials, greeted);
    // A redirect would take the credentials in the body to wherever it points.
    const init = { method: "POST", headers, body, redirect: "manual", signal: controller.signal } as const;
    const { fetch = globalThis.fetch } = options;
    sent = true;
    const response = await fetch(url.href, init);
    if (!isBatchType(response.headers.get("content-type"))) {
      // A proxy may give any status, even after it has passed the request on.
      const text = `${where} answered with status ${response.status}, but not as farcall. ${adviceFor(response)}`;
      batch.fail(new RMIIOFailureError(text));
      return controller.abort();
    }
    const reader = response.body?.getReader();
    if (!reader) batch.hear(new Uint8Array(await response.arrayBuffer()));
    // The end of the body is read too, or the HTTP connection could not be used again.
    for (let chunk; reader && (chunk = (await reader.read()).value);) {
      if (batch.failure) return controller.abort();
      batch.hear(chunk);
    }
    batch.fail(new RMIIOFailureError("the answer ended early"));
  } catch (cause) {
    const { code, cause: inner } = Object(cause) as { code?: string; cause?: { code?: string } };
    const detail = inner?.code ?? messageOf(cause);
    const isOwn = !sent && cause instanceof RMIError;
    const error = isOwn ? cause : new RMIIOFailureError(`the request to ${where} failed (${detail})`, { cause });
    batch.fail(error, !sent || NEVER_SENT.test(`${inner?.code ?? code}`));
  }
}

/**
 * A server's root, without a socket. The calls of one tick, dependent ones included, are one POST and one short session.
 * The root can be used for ever; other references end with their batch.
 */
export function httpBatch<Root = unknown>(address: string | URL, options: HttpBatchOptions = {}): Pipeline<Root> {
  // A page's relative address may be met in a module that a server loads too, and is then checked only when it is used.
  if (!String(address).startsWith("/")) toUrl(address);
  const settings = resolveOptions(
    {
      timeout: options.timeout,
      reconnect: false,
      promptCollections: false,
      closeTimeout: Infinity,
      heartbeat: { interval: Infinity, timeout: Infinity },
    },
    withStandIns([pipeliningFeature, withoutLiveValues(), { name: "heldCalls" }]),
  );
  let gathering: BatchSession | undefined;

  const gather = (batch: BatchSession, queued: number, turnsLeft: number): void => {
    const now = batch.link.sender.queued;
    if (now > queued || turnsLeft > 0)
      return soon(() => gather(batch, now, now > queued ? QUIET_TURNS : turnsLeft - 1));
    gathering = undefined;
    batch.sealed = true;
    if (now === 0) batch.link.end({ retry: false });
    else void post(batch, address, options, (greeting) => root.learn(greeting.root));
  };
  const root: BatchRoot = new BatchRoot(() => {
    if (!gathering) {
      gathering = new BatchSession(settings);
      gathering.defaultScope.root = root.face;
      gather(gathering, 0, QUIET_TURNS);
    }
    return gathering.defaultScope;
  });
  return root.face as Pipeline<Root>;
}
