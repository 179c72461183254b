// What a batch and a JSON call have in common. The client is admitted like a socket's. Only then is the body read, and
// only when all of it has arrived does a call run.
import { currentContext } from "../../base/async-context.js";
import {
  RMIConfigurationError,
  RMILimitError,
  RMITimeoutError,
  RMITransferError,
  handled,
  type RMIError,
} from "../../base/errors.js";
import { SOCKET } from "../../base/ledger.js";
import { limitError } from "../../base/limits.js";
import { after, type Timer } from "../../base/timers.js";
import type { Feature } from "../../calls/feature.js";
import type { LinkFactory } from "../../link/session-link.js";
import type { Transport } from "../../link/transport.js";
import { toPeerFault, type Ending, type Wire } from "../../link/wire.js";
import { BatchBody } from "../../transports/http/batch-format.js";
import type { Acceptor } from "../admission/acceptor.js";
import type { AdmissionHooks, Stage } from "../admission/hooks.js";
import { isAddressRefusal, isTemporary } from "../admission/refusals.js";
import type { Tenant } from "../capacity/inbound-throttle.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";
import type { Client, ServerSettings } from "../sessions/client.js";
import type { HttpRequest, HttpResponse } from "./messages.js";
import { OneShotLink } from "./one-shot-link.js";

function statusOfRefusal(cause: unknown, { error, retry, reason }: Ending, stage: Stage): number {
  if (!error) return stage === "checks" ? 200 : 403;
  if (isAddressRefusal(cause)) return 429;
  if (stage === "hello" && cause instanceof RMITimeoutError) return 408;
  if (cause === undefined || isTemporary(cause)) return 503;
  if (stage === "setup") return reason || !retry ? 403 : 500;
  // Only a client of another protocol version may try again without having been told to.
  if (retry) return 400;
  return stage === "login" ? 401 : 403;
}

const CANNOT_CALL = "the client came by an HTTP batch or a JSON request, and cannot be called. It must use connect()";

const noCallbacks: Feature = {
  name: "no callbacks",
  rank: -25,
  send: () => handled(Promise.reject(new RMITransferError(CANNOT_CALL))),
};

/** Returns a function that changes a server's settings. The result is kept, so that all requests share their chains. */
export function adjuster(change: (features: readonly Feature[]) => readonly Feature[]): Adjuster {
  const known = new WeakMap<ServerSettings, ServerSettings>();
  return (settings) => {
    if (!known.has(settings))
      known.set(settings, { ...settings, features: [...change(settings.features), noCallbacks] });
    return known.get(settings)!;
  };
}

type Adjuster = (settings: ServerSettings) => ServerSettings;

/** @internal One HTTP request with its session, from the admission hooks until the response. */
export abstract class Exchange<Request> implements AdmissionHooks {
  readonly logsInOnce = true;
  /** Frameworks keep the request's cookies and headers in its async context, so the calls start from that. */
  readonly asyncContext = currentContext();
  readonly home: WorkerRequest | undefined;
  readonly response: Promise<HttpResponse>;
  /** The bytes that a body may have in addition to `limits.maxMessageBytes`. */
  protected abstract extraBytes: number;
  protected readonly body = new BatchBody();
  protected wire!: Wire;
  protected tenant!: Tenant;
  protected link!: OneShotLink;
  protected client: Client | undefined;
  /** The status of the response, if the session ends before any call has run. */
  protected refusalStatus: number | undefined;
  #resolve: ((response: HttpResponse) => void) | undefined;
  #receivedBytes = 0;
  #chargedBytes = 0;
  #deadline: Timer | undefined;

  constructor(
    protected readonly acceptor: Acceptor<Request>,
    protected readonly request: HttpRequest<Request>,
  ) {
    this.home = request.home;
    this.response = new Promise((resolve) => (this.#resolve = resolve));
  }

  /** Runs the calls. The client has been admitted, and the whole body has arrived. */
  protected abstract serve(client: Client): Promise<void> | void;

  /** Throws to refuse an admitted client before its body is read. */
  protected checkLimits?(client: Client): void;

  /** The client has gone. */
  protected abstract cancel(): void;

  // The admission hooks.

  opened(tenant: Tenant): void {
    this.tenant = tenant;
  }

  abstract adjust(settings: ServerSettings): ServerSettings;

  readonly createLink: LinkFactory<OneShotLink> = (handler, settings) =>
    (this.link = new OneShotLink(handler, settings));

  refused(cause: unknown, ending: Ending, stage: Stage): void {
    this.refusalStatus ??= statusOfRefusal(cause, ending, stage);
  }

  admitted(client: Client): void {
    if (this.wire.closed) return;
    const { timeout } = this.acceptor;
    this.client = client;
    this.#deadline = after(timeout, () => {
      this.refuse(408, new RMITimeoutError(`the body took longer than connectionTimeout (${timeout} ms)`));
    });
    this.refuseIfFails(async () => {
      this.checkLimits?.(client);
      do {
        this.#checkSize(client.endpoint.options.limits.maxMessageBytes);
        const shortage = client.account.refusal(0);
        if (shortage) return this.refuse(503, shortage);
      } while (await this.readChunk());
      clearTimeout(this.#deadline);
      if (this.wire.closed) return;
      const { closing } = client.endpoint.session;
      // A socket's calls may have crossed the close on the network. These calls are known not to have started.
      return closing ? this.link.end(closing.ending) : this.serve(client);
    });
  }

  // For the subclasses.

  protected get hasResponded(): boolean {
    return this.#resolve === undefined;
  }

  /** The status for a session that ended before its calls started, though nothing was wrong with the request. */
  protected statusOfEnd(error: RMIError | undefined): number {
    return this.acceptor.isClosing || error instanceof RMILimitError ? 503 : 403;
  }

  /** Starts the admission. The server's end of the session is on that transport. */
  protected accept(transport: Transport): void {
    const { acceptor, request } = this;
    this.wire = acceptor.accept(transport, request.request, undefined, this);
    request.onDisconnect(() => this.cancel());
    try {
      // `connectionOptions` may raise the limit, and then the size is checked only after the admission.
      if (!acceptor.options.connectionOptions) this.#checkSize(acceptor.limits.maxMessageBytes);
    } catch (error) {
      this.refuse(413, error as RMIError);
    }
  }

  /** Only the first response counts. */
  protected respond(response: HttpResponse): void {
    this.#resolve?.(response);
    this.#resolve = undefined;
  }

  /** Ends the session with an error, which becomes the response. */
  protected refuse(status: number, error: RMIError): void {
    if (this.wire.closed) return;
    this.refusalStatus ??= status;
    if (this.client) return this.client.evict(error);
    this.acceptor.counts.refusals++;
    this.wire.fail(error);
  }

  /** Runs costly work in this client's share of the server's time. */
  protected inTimeSlice<Result>(run: () => Result | Promise<Result>): Promise<Result> {
    return new Promise((resolve) => this.tenant.timeSlice.take(() => resolve(new Promise((settle) => settle(run())))));
  }

  protected refuseIfFails(run: () => Promise<void>): void {
    run().catch((cause: unknown) => this.refuse(cause instanceof RMILimitError ? 413 : 400, toPeerFault(cause)));
  }

  /** Adds the next chunk to `body`. Returns false at the end of the body, and if the session has ended. */
  protected async readChunk(): Promise<boolean> {
    let chunk: Uint8Array | undefined;
    try {
      chunk = await this.request.read();
    } catch (error) {
      if (error instanceof RMIConfigurationError) this.refuse(500, error);
      else this.cancel();
    }
    if (!chunk || this.wire.closed) return false;
    this.#receivedBytes += chunk.length;
    this.body.write(chunk);
    this.#chargeBody();
    return true;
  }

  /** Frees the request's body, once it has been used or is no longer wanted. */
  protected releaseBody(): void {
    clearTimeout(this.#deadline);
    this.body.clear();
    this.#chargeBody();
  }

  #checkSize(maxMessageBytes: number): void {
    const size = Math.max(this.#receivedBytes, Number(this.request.header("content-length")) || 0);
    if (size > maxMessageBytes + this.extraBytes) throw limitError("maxMessageBytes", size, maxMessageBytes);
  }

  #chargeBody(): void {
    const { capacity } = this.body;
    this.tenant.account.charge(SOCKET, capacity - this.#chargedBytes);
    this.#chargedBytes = capacity;
  }
}
