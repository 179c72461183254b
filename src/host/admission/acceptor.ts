import { currentContext, inContext } from "../../base/async-context.js";
import {
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMITimeoutError,
  expectOfPeer,
  guarded,
  ignore,
} from "../../base/errors.js";
import { INBOX, TABLES } from "../../base/ledger.js";
import { KiB, checkDuration, handshakeLimits, limitError, resolveLimits, type Limits } from "../../base/limits.js";
import { after } from "../../base/timers.js";
import { serving } from "../../calls/served-call.js";
import type { RMIConnection } from "../../connection/connection.js";
import { endpointOf, introduce } from "../../connection/endpoint.js";
import { allFeatures, replacing } from "../../connection/features.js";
import { mappingFeature } from "../../features/pipelining/map/serving.js";
import { outstanding, type Outstanding } from "../../connection/login.js";
import { resolveOptions } from "../../connection/options.js";
import { readHandshake, sendWelcome, type Greeting, type Handshake } from "../../link/handshake.js";
import { LOGIN_REFUSED, READY } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import type { Transport } from "../../link/transport.js";
import { Wire, type Ending } from "../../link/wire.js";
import { isRemoteObject } from "../../objects/proxy-tools.js";
import { weighValues } from "../../values/tokens.js";
import { AddressLimits } from "./address-limits.js";
import { Client, type ClientHost, type ServerSettings, type Visit } from "../sessions/client.js";
import type { Admission, Door } from "./door.js";
import { fingerprint } from "../sessions/guesses.js";
import { Dismissals } from "../sessions/dismissals.js";
import { ServerErrors } from "../errors/error-policy.js";
import { Gate } from "../capacity/inbound-throttle.js";
import { Ledger, ServerAccount } from "../capacity/ledger.js";
import { ErrorLog } from "../errors/log.js";
import {
  applyProfile,
  checkSpelling,
  withChosen,
  type AcceptOptions,
  type ServerStatistics,
  type Surroundings,
} from "../options.js";
import {
  authenticate,
  checkRequest,
  endedMeanwhile,
  isFinal,
  isWrongGuess,
  ownRefusal,
  refusalFor,
  temporary,
} from "./refusals.js";
import { ConnectionTurn, Turns } from "../capacity/scheduler.js";

/** Past these, the oldest gives way: a flood then cannot lock out the clients that come after it. */
const MAX_HANDSHAKES = 10_000;
const MAX_PARKED_SESSIONS = 50_000;
/** The memory of an idle session, without its socket. */
const SESSION_BYTES = 4 * KiB;

/** @internal The server's side of the handshake, for any kind of transport, and the sessions that come of it. */
export class Acceptor<Request> implements ClientHost {
  readonly options: AcceptOptions<Request>;
  /** The `connectionTimeout`. */
  readonly timeout: number;
  readonly turns = new Turns();
  readonly dismissals = new Dismissals();
  readonly counts = { calls: 0, refusals: 0 };
  readonly addresses: AddressLimits<Request>;
  readonly #surroundings: Surroundings<Request>;
  readonly #ledger: Ledger;
  readonly #log = new ErrorLog();
  readonly #settings: ServerSettings;
  readonly #shutDown: () => void;
  readonly #admissions = new Set<Admission>();
  readonly #clients = new Map<unknown, Client>();
  readonly #parked = new Set<Client>();
  #closing: Outstanding | undefined;

  /** `shutDown` runs when a client's request for that is granted. */
  constructor(options: AcceptOptions<Request>, shutDown: () => void, surroundings: Surroundings<Request> = {}) {
    this.options = applyProfile(options);
    checkSpelling(this.options);
    const limits = resolveLimits(this.options.limits);
    this.#ledger = new Ledger(limits.maxTotalBytes ?? surroundings.memory ?? Infinity, options.promptCollections);
    this.#settings = this.#settingsFor(this.options);
    this.timeout = checkDuration("connectionTimeout", options.connectionTimeout ?? 10_000, 1);
    this.#shutDown = shutDown;
    this.#surroundings = surroundings;
    this.addresses = new AddressLimits(this.options, limits, surroundings);
  }

  get limits(): Limits {
    return this.#settings.limits;
  }

  get isClosing(): boolean {
    return this.#closing !== undefined;
  }

  get connections(): RMIConnection[] {
    const admitted = Array.from(this.#clients.values()).filter(({ endpoint }) => endpoint.session.servesRoot);
    return admitted.map(({ connection }) => connection);
  }

  get statistics(): ServerStatistics {
    const totals = { connections: this.#clients.size, heldBytes: this.#ledger.total, exports: 0, runningCalls: 0 };
    for (const { endpoint } of this.#clients.values()) {
      totals.exports += endpoint.session.exports.size;
      totals.runningCalls += endpoint.session.incoming.active;
    }
    return { ...totals, ...this.counts };
  }

  /** Whether the code that is running is the synchronous start of one of its clients' calls. */
  get isServing(): boolean {
    const driver = serving.call && endpointOf(serving.call.session)?.driver;
    return driver instanceof Client && driver.host === this;
  }

  /** `check` runs before any hook, and refuses by throwing. Returns the wire, whose limits rise on admission. */
  accept(transport: Transport, request: Request, check?: () => void, door?: Door): Wire {
    // The HELLO may be read in a turn that another client's request has started.
    const context = currentContext();
    const wire: Wire = new Wire(transport, handshakeLimits, {
      frame: (frame, budget, size) => {
        expectOfPeer(admission.stage === "hello", "handshake: it did not wait for the answer");
        admission.stage = "checks";
        let handshake: Handshake;
        try {
          handshake = readHandshake(wire, frame, budget, this.options.allowRegExp);
        } catch (error) {
          if (!(error instanceof RMIConnectionRefusedError)) throw error;
          return this.#refuse(admission, error, { error, retry: true });
        }
        expectOfPeer(handshake.isHello, "handshake");
        if (door?.narrow) handshake.greeting = door.narrow(handshake.greeting);
        const weight = size + 64 * (handshakeLimits.maxItems - budget.items);
        account.charge(INBOX, weight);
        // A session keeps its name, which can be a slice of all the text that came with it.
        account.charge(TABLES, size);
        void inContext(context, () => this.#admit(admission, request, handshake, check))
          .catch((cause: unknown) => this.#failed(admission, handshake.greeting, cause))
          .finally(() => account.charge(INBOX, -weight));
      },
      ended: ({ error }, deliberate) => {
        if (this.#settle(admission) && deliberate && error) this.report(error);
        this.#drop(admission);
      },
    });
    const timer = after(this.timeout, () => {
      const error = new RMITimeoutError(`the handshake took longer than connectionTimeout (${this.timeout} ms)`);
      this.#refuse(admission, temporary(error));
    });
    const account = new ServerAccount(this.#ledger);
    const tenant = { account, turn: new ConnectionTurn(door?.home ? new Turns(door.home.later) : this.turns) };
    const admission: Admission = { ...tenant, wire, timer, gate: new Gate(wire, tenant), stage: "hello", door };
    account.holder = { evict: (error) => this.#refuse(admission, temporary(error)) };
    this.#admissions.add(admission);
    door?.opened?.(tenant);
    door?.home?.watch(account);
    transport.open(admission.gate);
    try {
      this.#countHandshake(admission, request);
    } catch (error) {
      this.#refuse(admission, error);
    }
    if (this.#admissions.size > MAX_HANDSHAKES) {
      const [oldest] = this.#admissions;
      this.#refuse(oldest, temporary(new Error(`more than ${MAX_HANDSHAKES} handshakes are under way`)));
    }
    return wire;
  }

  /** Drains every connection, and resolves when all have closed. Their clients keep dialling. */
  close(): Promise<void> {
    if (this.#closing) return this.#closing.promise;
    this.#closing = outstanding();
    const ending = refusalFor(temporary(new Error("it is closing")), this.#settings.errorPolicy);
    for (const admission of this.#admissions) this.#refuse(admission, undefined, ending);
    for (const { endpoint } of this.#clients.values()) endpoint.session.close(true);
    if (this.#clients.size === 0) this.#closing.resolve();
    return this.#closing.promise;
  }

  report(error: unknown, connection?: RMIConnection): void {
    guarded(() => this.options.onError?.(error, connection), ignore);
  }

  park(client: Client): void {
    if (this.#parked.add(client).size <= MAX_PARKED_SESSIONS) return;
    const [oldest] = this.#parked;
    oldest.endpoint.session.link.end({ retry: true });
  }

  forget(client: Client): void {
    this.#parked.delete(client);
    this.#clients.delete(client.id);
    this.addresses.sessions.add(client.address, -1);
    this.#ledger.add(-SESSION_BYTES);
    if (this.#clients.size === 0) this.#closing?.resolve();
  }

  #settingsFor(options: AcceptOptions<Request>): ServerSettings {
    const settings = resolveOptions(options, replacing(allFeatures, mappingFeature));
    // A larger message could never be let in, so its sender is told not to try.
    const maxMessageBytes = Math.min(settings.limits.maxMessageBytes, Math.floor(this.#ledger.limit / 2));
    const errorPolicy = new ServerErrors({ ...settings, maskErrors: options.maskErrors }, this.#log);
    return { ...settings, limits: { ...settings.limits, maxMessageBytes }, errorPolicy };
  }

  #countHandshake(admission: Admission, request: Request): void {
    if (this.#closing) throw temporary(new Error("it is closing"));
    const address = this.addresses.addressOf(request);
    this.addresses.check(this.addresses.handshakes, address, request);
    this.addresses.handshakes.add((admission.address = address), 1);
  }

  /** A check or a hook has thrown. */
  #failed(admission: Admission, greeting: Greeting, cause: unknown): void {
    if (admission.stage === "setup" || !isWrongGuess(cause)) return this.#refuse(admission, cause);
    // The guess counts even if the client has left, because the time until a verdict may have told it enough.
    const client = this.#resumable(greeting);
    if (client) client.logins.countFailure(admission.fingerprint, admission.address);
    else this.addresses.failedLogins.add(admission.address);
    if (!this.#admissions.has(admission)) return;

    const ending = refusalFor(cause, this.#settings.errorPolicy);
    const isLast = isFinal(cause) || greeting.resumeOnly === true;
    // Without this message, a client makes a second attempt that may start a new session.
    if (greeting.retriesLogin && (client || isLast)) admission.wire.sendControl([LOGIN_REFUSED, !isLast]);
    this.#refuse(admission, cause, ending);
    if (greeting.retriesLogin && isLast && client?.endpoint.session.link.connected === false) client.logins.refuse(cause, ending);
  }

  /** Returns false if the admission was over already. */
  #settle(admission: Admission): boolean {
    clearTimeout(admission.timer);
    if (!this.#admissions.delete(admission)) return false;
    this.addresses.handshakes.add(admission.address, -1);
    return true;
  }

  #drop({ client, gate, account }: Admission): void {
    gate.leave();
    if (client) client.endpoint.session.link.end({ retry: false });
    else account.close();
  }

  #refuse(admission: Admission, cause: unknown, given?: Ending): void {
    if (!this.#settle(admission)) return;
    const ending = given ?? refusalFor(cause, this.#settings.errorPolicy, admission.stage === "setup");
    admission.door?.refused?.(cause, ending, admission.stage);
    if (cause !== undefined) this.counts.refusals++;
    admission.wire.sayGoodbye(ending);
    // The session may have been resumed on another wire. The program hears of the error once, as it was thrown.
    admission.client?.endpoint.session.link.sayGoodbye(ending);
    this.#drop(admission);
    if (cause !== undefined) this.report(cause);
  }

  /** After each `await`, the client may have left, or run out of time. */
  async #admit(admission: Admission, request: Request, handshake: Handshake, check?: () => void): Promise<void> {
    const { options } = this;
    const { greeting, version } = handshake;
    const isOver = (): boolean => !this.#admissions.has(admission);
    check?.();
    // Who has a session's secret need not suffer for the others at that address, until refused too.
    const isSpared = this.#resumable(greeting)?.logins.isTrusted;
    if (!isSpared) this.addresses.check(this.addresses.failedLogins, admission.address, request);
    if (options.authenticate && greeting.logins) {
      const headers = this.#surroundings.headersOf?.(request) ?? [];
      // The key is random in each WebSocket request.
      const stable = headers.filter((_, index) => headers[index - 1]?.toLowerCase() !== "sec-websocket-key");
      admission.fingerprint = fingerprint(greeting.credentials, [(request as { url?: string }).url, ...stable]);
    }
    if ((await options.validateSocket?.(request)) === false && options.strictHooks) {
      throw Object.assign(new Error("validateSocket gave false"), { code: "forbidden" });
    }
    if (isOver()) return;
    if (greeting.intent !== undefined) return this.#answerRequest(admission, request, greeting);

    const earlier = this.#resumable(greeting);
    if (!earlier && (greeting.resumeOnly || this.dismissals.has(greeting.session))) {
      return this.#refuse(admission, undefined, this.dismissals.endingOf(greeting.session));
    }
    if (!earlier) this.#checkRoom(admission, request);
    admission.stage = "login";
    const identity = await authenticate(options, greeting.credentials, request, earlier?.endpoint.identity);
    if (isOver()) return;
    const visit = this.#visitOf(admission, request);
    if (earlier && earlier === this.#resumable(greeting))
      return this.#resume(admission, earlier, handshake, visit, identity);
    // That identity may rest on the earlier one, whose session has just ended.
    if (earlier) throw endedMeanwhile();

    admission.stage = "setup";
    const chosen = await options.connectionOptions?.(request, version);
    if (isOver()) return;
    this.#checkRoom(admission, request);
    const settings = chosen ? this.#settingsFor(withChosen(options, chosen)) : this.#settings;
    const client = new Client(
      this,
      admission.door?.adjust?.(settings) ?? settings,
      greeting,
      admission,
      admission.address,
    );
    client.begin(handshake, admission.door);
    this.#clients.set(client.id, (admission.client = client));
    this.addresses.sessions.add(client.address, 1);
    this.#ledger.add(SESSION_BYTES);
    client.arrive(visit, admission.fingerprint, identity);
    return this.#setUp(admission, client, request, version);
  }

  async #setUp(admission: Admission, client: Client, request: Request, version: number): Promise<void> {
    const { options } = this;
    const { endpoint, connection, id, secret, resumeWindow } = client;
    const { session, options: settings } = endpoint;
    const isFactory = typeof settings.root === "function" && !isRemoteObject(settings.root);
    const root: unknown = isFactory
      ? await (settings.root as (connection: RMIConnection) => unknown)(connection)
      : settings.root;
    if (root !== undefined && Object(root) !== root)
      throw ownRefusal(new RMIConfigurationError("root must give an object"));
    session.setRoot(root as object | undefined);
    if (session.failure) return this.#refuse(admission, undefined, this.dismissals.endingOf(id));
    const greeting = {
      ...introduce(settings, session.root),
      session: id,
      secret,
      resumeWindow,
      preparing: options.setupConnection !== undefined,
      logins: true,
    };
    sendWelcome(admission.wire, version, admission.door?.trim?.(greeting) ?? greeting);
    endpoint.attach(admission.wire, 0);
    // A login may have become due while the root was being made.
    client.logins.ask();
    if (options.setupConnection) {
      await options.setupConnection(connection, request);
      session.link.send(plainMessage([READY]));
    }
    session.servesRoot = true;
    if (this.#settle(admission)) admission.door?.admitted?.(client);
  }

  #visitOf({ gate }: Admission, request: Request): Visit {
    if (!this.options.authenticate) return { gate, recallRequest: undefined, requestBytes: 0 };
    const recallRequest = this.#surroundings.remember?.(request) ?? (() => request);
    return { gate, recallRequest, requestBytes: weighValues(this.#surroundings.headersOf?.(request) ?? [], 0) };
  }

  #checkRoom({ address }: Admission, request: Request): void {
    const { maxConnections } = this.#settings.limits;
    const { size } = this.#clients;
    const refusal = size >= maxConnections ? limitError("maxConnections", size + 1, maxConnections) : this.#ledger.full;
    if (refusal) throw temporary(refusal);
    this.addresses.check(this.addresses.sessions, address, request);
  }

  /** A wrong secret is treated as an unknown session: the client gets a new one, and learns nothing. */
  #resumable(greeting: Greeting): Client | undefined {
    const client = this.#clients.get(greeting.session);
    return client?.isResumedBy(greeting) ? client : undefined;
  }

  #resume(
    admission: Admission,
    client: Client,
    { version, greeting }: Handshake,
    visit: Visit,
    identity: unknown,
  ): void {
    const { endpoint } = client;
    const { link } = endpoint.session;
    // An attempt that was overtaken by a later one, while its hooks ran.
    if (!link.sender.canResumeFrom(greeting.received!)) throw temporary(new Error("the session has moved on"));
    client.arrive(visit, admission.fingerprint, identity);
    if (endpoint.session.failure) throw endedMeanwhile();
    this.#settle(admission);
    this.#parked.delete(client);
    admission.account.close();
    sendWelcome(admission.wire, version, { session: client.id, received: link.receiver.sequence });
    endpoint.attach(admission.wire, greeting.received!);
    endpoint.resumed();
  }

  async #answerRequest(admission: Admission, request: Request, greeting: Greeting): Promise<void> {
    await checkRequest(this.options, this.#settings.errorPolicy, greeting, request);
    if (!this.#admissions.has(admission)) return;
    this.#refuse(admission, undefined, { retry: false });
    if (greeting.intent === "shutdown") this.#shutDown();
  }
}
