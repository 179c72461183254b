import {
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMIShutdownRequestDeniedError,
  RMITimeoutError,
  expectOfPeer,
  guarded,
  ignore,
  messageOf,
} from "../base/errors.js";
import { checkDuration, handshakeLimits, limitError } from "../base/limits.js";
import { randomId } from "../base/platform.js";
import { after, type Timer } from "../base/timers.js";
import { serving } from "../calls/served-call.js";
import { RMIConnection } from "../connection/connection.js";
import { Endpoint, introduce, type Keeper } from "../connection/endpoint.js";
import { allFeatures } from "../connection/features.js";
import { resolveOptions, type ConnectionOptions } from "../connection/options.js";
import type { Settings } from "../connection/settings.js";
import { readHandshake, sendWelcome, type Greeting, type Handshake } from "../link/handshake.js";
import { READY } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { Transport } from "../link/transport.js";
import { Wire, type Ending } from "../link/wire.js";
import { isRemoteObject } from "../objects/proxy-tools.js";
import type { AnyClass } from "../values/classes.js";

type Eventually<T> = T | Promise<T>;

/** The server's end of a connection, typed by the `stub` option and the result of `authenticate`. */
export type ServedConnection<Peer, Identity> = RMIConnection<Peer> & { readonly identity: Identity };

/** Each hook may be async, and refuses that one client by throwing. With `retry: true` on the error, it dials again. */
export interface AcceptOptions<Request, Peer = unknown, Identity = unknown> extends Omit<ConnectionOptions, "root"> {
  /** The stub class that each client's root must implement. */
  stub?: AnyClass<Peer & object>;
  /** One object for all clients, or a function that makes one for each. */
  root?: ((connection: ServedConnection<Peer, Identity>) => Eventually<object>) | object;
  /** Milliseconds that a handshake may take, its hooks included. Default: 10,000. */
  connectionTimeout?: number;
  /** Runs first, for every socket. */
  validateSocket?(request: Request): unknown;
  /** Its result is `connection.identity`. It runs again for a resume, with the identity that the session has. */
  authenticate?(credentials: unknown, request: Request, earlierIdentity?: Identity): Eventually<Identity>;
  /** Options that replace the server's for this connection. */
  connectionOptions?(request: Request, protocolVersion: number): Eventually<ConnectionOptions | undefined | void>;
  /** Runs before the client's `connect` resolves. It may call the client. */
  setupConnection?(connection: ServedConnection<Peer, Identity>, request: Request): unknown;
  /** Refuses `pingServer` by throwing, or by any falsy result but `undefined`. Default: allow. */
  validatePingRequest?(credentials: unknown, request: Request): unknown;
  /** Refuses `shutdownServer` likewise. Default: refuse. */
  validateShutdownRequest?(credentials: unknown, request: Request): unknown;
  /** Told of refused clients, and of all that their connections tell "error" listeners. */
  onError?(error: unknown, connection?: RMIConnection): unknown;
  /** Runs once, when the server has closed. */
  onClose?(): unknown;
}

/** Past these, the oldest gives way: a flood then cannot lock out the clients that come after it. */
const MAX_HANDSHAKES = 10_000;
const MAX_PARKED_SESSIONS = 50_000;
const MAX_DISMISSED = 10_000;

/** Takes the same time wherever they differ. */
function sameSecret(secret: string, guess: string): boolean {
  let difference = secret.length ^ guess.length;
  for (let index = 0; index < secret.length; index++) difference |= secret.charCodeAt(index) ^ guess.charCodeAt(index);
  return difference === 0;
}

function refusal(cause: unknown, mayRetry: unknown): Ending {
  const retry = mayRetry === true;
  if (cause instanceof RMIShutdownRequestDeniedError) return { error: cause, retry };
  return { error: new RMIConnectionRefusedError(`The server refused the connection: ${messageOf(cause)}`), retry };
}

/** A hook that refuses by throwing returns nothing otherwise. Any other falsy result is a test that failed. */
function agrees(verdict: unknown): boolean {
  return verdict === undefined || Boolean(verdict);
}

function temporary(error: Error): Error {
  return Object.assign(error, { retry: true });
}

/** A session that the server holds. */
class Client implements Keeper {
  readonly id = randomId();
  readonly secret = randomId();
  readonly endpoint: Endpoint;
  readonly connection: RMIConnection;
  resumeWindow = 0;

  constructor(
    readonly acceptor: Acceptor<never>,
    settings: Settings,
  ) {
    this.endpoint = new Endpoint(settings, this);
    this.connection = new RMIConnection(this.endpoint);
  }

  interrupted(): void {
    this.acceptor.park(this);
  }

  dismissed(): void {
    this.acceptor.dismiss(this);
  }

  ended(): boolean {
    return false;
  }

  closed(): void {
    this.acceptor.forget(this);
  }

  report(error: unknown): void {
    this.acceptor.report(error, this.connection);
  }
}

/** A handshake under way. */
interface Admission {
  readonly wire: Wire;
  readonly timer: Timer;
  /** Once it has a session, until that is set up. */
  client?: Client;
  /** From then on, what goes wrong is the server's fault, so the client may dial again. */
  authenticated?: boolean;
}

/** @internal The server's side of the handshake, for any kind of transport, and the sessions that come of it. */
export class Acceptor<Request> {
  /** The `connectionTimeout`. */
  readonly timeout: number;
  readonly #options: AcceptOptions<Request>;
  readonly #settings: Settings;
  readonly #shutDown: () => void;
  readonly #admissions = new Set<Admission>();
  readonly #clients = new Map<unknown, Client>();
  readonly #parked = new Set<Client>();
  /** Sessions that the program closed. A client whose socket was broken then hears of it when it tries to resume. */
  readonly #dismissed = new Set<unknown>();
  #closing: { done: Promise<void>; finish: () => void } | undefined;

  /** `shutDown` runs when a client's request for that is granted. */
  constructor(options: AcceptOptions<Request>, shutDown: () => void) {
    this.#options = options;
    this.#settings = resolveOptions(options, allFeatures);
    this.timeout = checkDuration("connectionTimeout", options.connectionTimeout ?? 10_000, 1);
    this.#shutDown = shutDown;
  }

  get connections(): RMIConnection[] {
    const admitted = Array.from(this.#clients.values()).filter(({ endpoint }) => endpoint.session.servesRoot);
    return admitted.map(({ connection }) => connection);
  }

  /** Whether the code that is running is the synchronous start of one of its clients' calls. */
  get isServing(): boolean {
    const keeper = (serving.call?.context.owner as Endpoint | undefined)?.keeper;
    return keeper instanceof Client && keeper.acceptor === (this as unknown);
  }

  /** `check` runs before any hook, and refuses by throwing. Returns the wire, whose limits rise on admission. */
  accept(transport: Transport, request: Request, check?: () => void): Wire {
    let greeted = false;
    const wire: Wire = new Wire(transport, handshakeLimits, {
      frame: (frame, budget) => {
        expectOfPeer(!greeted, "handshake: it did not wait for the answer");
        greeted = true;
        let handshake: Handshake;
        try {
          handshake = readHandshake(wire, frame, budget);
        } catch (error) {
          if (!(error instanceof RMIConnectionRefusedError)) throw error;
          return this.#refuse(admission, error, { error, retry: true });
        }
        expectOfPeer(handshake.isHello, "handshake");
        this.#admit(admission, request, handshake, check).catch((error: unknown) => this.#refuse(admission, error));
      },
      ended: ({ error }, deliberate) => {
        if (this.#settle(admission) && deliberate && error) this.report(error);
        admission.client?.endpoint.session.link.end({ retry: false });
      },
    });
    const timer = after(this.timeout, () => {
      const error = new RMITimeoutError(`the handshake took longer than connectionTimeout (${this.timeout} ms)`);
      this.#refuse(admission, temporary(error));
    });
    const admission: Admission = { wire, timer };
    this.#admissions.add(admission);
    transport.open(wire);
    if (this.#closing) this.#refuse(admission, temporary(new Error("it is closing")));
    if (this.#admissions.size > MAX_HANDSHAKES) {
      const [oldest] = this.#admissions;
      this.#refuse(oldest, temporary(new Error(`more than ${MAX_HANDSHAKES} handshakes are under way`)));
    }
    return wire;
  }

  /** Drains every connection, and resolves when all have closed. Their clients keep dialling. */
  close(): Promise<void> {
    if (this.#closing) return this.#closing.done;
    let finish!: () => void;
    this.#closing = { done: new Promise((resolve) => (finish = resolve)), finish };
    for (const admission of this.#admissions) this.#refuse(admission, undefined, refusal("it is closing", true));
    for (const { endpoint } of this.#clients.values()) endpoint.session.close(true);
    if (this.#clients.size === 0) finish();
    return this.#closing.done;
  }

  report(error: unknown, connection?: RMIConnection): void {
    guarded(() => this.#options.onError?.(error, connection), ignore);
  }

  park(client: Client): void {
    if (this.#parked.add(client).size <= MAX_PARKED_SESSIONS) return;
    const [oldest] = this.#parked;
    oldest.endpoint.session.link.end({ retry: true });
  }

  dismiss({ id }: Client): void {
    if (this.#dismissed.add(id).size <= MAX_DISMISSED) return;
    const [oldest] = this.#dismissed;
    this.#dismissed.delete(oldest);
  }

  forget(client: Client): void {
    this.#parked.delete(client);
    this.#clients.delete(client.id);
    if (this.#clients.size === 0) this.#closing?.finish();
  }

  /** Returns false if the admission was over already. */
  #settle(admission: Admission): boolean {
    clearTimeout(admission.timer);
    return this.#admissions.delete(admission);
  }

  #refuse(
    admission: Admission,
    cause: unknown,
    ending = refusal(cause, (cause as { retry?: unknown } | undefined)?.retry ?? admission.authenticated),
  ): void {
    if (!this.#settle(admission)) return;
    admission.wire.sayGoodbye(ending);
    const link = admission.client?.endpoint.session.link;
    // The session may have been resumed on another wire. The program hears of the error once, as it was thrown.
    link?.sayGoodbye(ending);
    link?.end({ retry: false });
    if (cause !== undefined) this.report(cause);
  }

  /** After each `await`, the client may have left, or run out of time. */
  async #admit(admission: Admission, request: Request, handshake: Handshake, check?: () => void): Promise<void> {
    const options = this.#options;
    const { greeting, version } = handshake;
    const isOver = (): boolean => !this.#admissions.has(admission);
    check?.();
    await options.validateSocket?.(request);
    if (isOver()) return;
    if (greeting.intent !== undefined) return this.#answerRequest(admission, request, greeting);

    const earlier = this.#resumable(greeting);
    if (!earlier && this.#dismissed.has(greeting.session)) return this.#refuse(admission, undefined, { retry: false });
    if (!earlier) this.#checkRoom();
    const identity = await options.authenticate?.(greeting.credentials, request, earlier?.endpoint.identity);
    if (isOver()) return;
    if (earlier && earlier === this.#resumable(greeting)) return this.#resume(admission, earlier, handshake, identity);
    // That identity may rest on the earlier one, whose session has just ended.
    if (earlier) throw temporary(new Error("the session ended while it was being resumed"));

    admission.authenticated = true;
    const chosen = await options.connectionOptions?.(request, version);
    if (isOver()) return;
    this.#checkRoom();
    const settings = chosen
      ? resolveOptions({ ...options, ...chosen, limits: { ...options.limits, ...chosen.limits } }, allFeatures)
      : this.#settings;
    const client = new Client(this as Acceptor<never>, settings);
    const { endpoint, connection } = client;
    endpoint.identity = identity;
    client.resumeWindow = settings.reconnect
      ? Math.min(settings.reconnect.resumeWindow, greeting.resumeWindow ?? 0)
      : 0;
    const session = endpoint.begin(handshake, client.resumeWindow);
    this.#clients.set(client.id, (admission.client = client));

    const isFactory = typeof settings.root === "function" && !isRemoteObject(settings.root);
    const root: unknown = isFactory
      ? await (settings.root as (connection: RMIConnection) => unknown)(connection)
      : settings.root;
    if (root !== undefined && Object(root) !== root) throw new RMIConfigurationError("root must give an object");
    session.setRoot(root as object | undefined);
    if (session.failure) return this.#refuse(admission, undefined, { retry: false });
    const { id, secret, resumeWindow } = client;
    const preparing = options.setupConnection !== undefined;
    sendWelcome(admission.wire, version, {
      ...introduce(settings, session.root),
      session: id,
      secret,
      resumeWindow,
      preparing,
    });
    endpoint.attach(admission.wire, 0);
    if (preparing) {
      await options.setupConnection!(connection, request);
      session.link.send(plainMessage([READY]));
    }
    session.servesRoot = true;
    this.#settle(admission);
  }

  #checkRoom(): void {
    const { maxConnections } = this.#settings.limits;
    const { size } = this.#clients;
    if (size >= maxConnections) throw temporary(limitError("maxConnections", size + 1, maxConnections));
  }

  /** A wrong secret is treated as an unknown session: the client gets a new one, and learns nothing. */
  #resumable({ session, secret = "", received }: Greeting): Client | undefined {
    const client = this.#clients.get(session);
    return client && client.resumeWindow > 0 && received !== undefined && sameSecret(client.secret, secret)
      ? client
      : undefined;
  }

  #resume(admission: Admission, client: Client, { version, greeting }: Handshake, identity: unknown): void {
    const { endpoint } = client;
    const { link } = endpoint.session;
    // An attempt that was overtaken by a later one, while its hooks ran.
    if (!link.sender.canResumeFrom(greeting.received!)) throw temporary(new Error("the session has moved on"));
    this.#settle(admission);
    this.#parked.delete(client);
    endpoint.identity = identity;
    sendWelcome(admission.wire, version, { session: client.id, received: link.receiver.sequence });
    endpoint.attach(admission.wire, greeting.received!);
    endpoint.resumed();
  }

  async #answerRequest(admission: Admission, request: Request, { intent, credentials }: Greeting): Promise<void> {
    const options = this.#options;
    if (intent === "shutdown") {
      let reason = "its validateShutdownRequest hook must allow that";
      let allowed = false;
      try {
        if (options.validateShutdownRequest)
          allowed = agrees(await options.validateShutdownRequest(credentials, request));
      } catch (error) {
        reason = messageOf(error);
      }
      if (!allowed) throw new RMIShutdownRequestDeniedError(`The server refused to shut down: ${reason}`);
    } else if (intent !== "ping" || !agrees(await options.validatePingRequest?.(credentials, request))) {
      throw new Error("it does not answer that request");
    }
    if (!this.#settle(admission)) return;
    admission.wire.sayGoodbye({ retry: false });
    if (intent === "shutdown") this.#shutDown();
  }
}
