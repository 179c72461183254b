import { currentContext, inContext } from "../../base/async-context.js";
import {
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMITimeoutError,
  expectOfPeer,
  ignore,
} from "../../base/errors.js";
import { INBOX, TABLES } from "../../base/ledger.js";
import { handshakeLimits } from "../../base/limits.js";
import { extended } from "../../base/records.js";
import { after, type Timer } from "../../base/timers.js";
import type { RMIConnection } from "../../connection/connection.js";
import { introduce, statedRoot } from "../../connection/endpoint.js";
import { readHandshake, sendWelcome, type Greeting, type Handshake } from "../../link/handshake.js";
import { LOGIN_REFUSED, READY } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import type { Transport } from "../../link/transport.js";
import { Wire, type Ending, type WireListener } from "../../link/wire.js";
import { isRemoteObject } from "../../objects/proxy-tools.js";
import { weighValues, type Budget, type Frame } from "../../values/tokens.js";
import { InboundThrottle, type Tenant } from "../capacity/inbound-throttle.js";
import { ServerAccount, type Ledger } from "../capacity/ledger.js";
import { ConnectionSlice, Scheduler } from "../capacity/scheduler.js";
import { withChosen, type AcceptOptions, type RuntimeAdapter } from "../options.js";
import { Client, type ClientHost, type ServerSettings } from "../sessions/client.js";
import { fingerprint, type Fingerprint } from "../sessions/guesses.js";
import type { ClientSocket } from "../sessions/logins.js";
import type { SessionTable } from "../sessions/session-table.js";
import type { AddressLimits } from "./address-limits.js";
import type { AdmissionHooks, Stage } from "./hooks.js";
import { isFinal, isWrongGuess, ownRefusal, refusalFor, serverIsClosing, temporary } from "./refusals.js";
import { authenticate, checkRequest, validateSocket } from "./verdicts.js";

/** What a handshake needs of its server. */
interface AdmissionHost<Request> extends ClientHost {
  readonly options: AcceptOptions<Request>;
  readonly settings: ServerSettings;
  readonly runtime: RuntimeAdapter<Request>;
  readonly ledger: Ledger;
  readonly scheduler: Scheduler;
  readonly addresses: AddressLimits<Request>;
  readonly sessions: SessionTable;
  readonly admissions: Set<Admission<Request>>;
  readonly isClosing: boolean;
  settingsFor(options: AcceptOptions<Request>): ServerSettings;
  shutDown(): void;
}

function endedMeanwhile(): Error {
  return temporary(new Error("the session ended while it was being resumed"));
}

/**
 * @internal The server's side of one handshake. It runs the program's hooks, and ends in a new session, a resumed one or
 * a refusal. After each `await` it may be over already, because the client has left or has run out of time.
 */
export class Admission<Request> implements WireListener {
  readonly wire: Wire;
  readonly #server: AdmissionHost<Request>;
  readonly #request: Request;
  readonly #check: (() => void) | undefined;
  readonly #hooks: AdmissionHooks | undefined;
  /** A new session takes this over. */
  readonly #tenant: Tenant;
  readonly #throttle: InboundThrottle;
  readonly #timer: Timer;
  /** The HELLO may be read in a round of the scheduler that another client's request has started. */
  readonly #context = currentContext();
  #stage: Stage = "hello";
  #address: string | undefined;
  /** Absent if the client cannot log in again. */
  #fingerprint: Fingerprint | undefined;
  /** The new session, once there is one. */
  #client: Client | undefined;

  constructor(
    server: AdmissionHost<Request>,
    transport: Transport,
    request: Request,
    check: (() => void) | undefined,
    hooks: AdmissionHooks | undefined,
  ) {
    this.#server = server;
    this.#request = request;
    this.#check = check;
    this.#hooks = hooks;
    this.wire = new Wire(transport, handshakeLimits, this);
    const account = new ServerAccount(server.ledger);
    const timeSlice = new ConnectionSlice(hooks?.home ? new Scheduler(hooks.home.later) : server.scheduler, account);
    this.#tenant = { account, timeSlice };
    this.#throttle = new InboundThrottle(this.wire, this.#tenant);
    this.#timer = after(server.timeout, () => {
      const error = new RMITimeoutError(`the handshake took longer than connectionTimeout (${server.timeout} ms)`);
      this.refuse(temporary(error));
    });
  }

  get #isOver(): boolean {
    return !this.#server.admissions.has(this);
  }

  open(): void {
    const { admissions, addresses, isClosing } = this.#server;
    const { account } = this.#tenant;
    account.owner = { evict: (error) => this.refuse(temporary(error)) };
    admissions.add(this);
    this.#hooks?.opened?.(this.#tenant);
    this.#hooks?.home?.watch(account);
    this.wire.transport.open(this.#throttle);
    try {
      if (isClosing) throw serverIsClosing();
      const address = addresses.addressOf(this.#request);
      addresses.check(addresses.handshakes, address, this.#request);
      addresses.handshakes.add((this.#address = address), 1);
    } catch (error) {
      this.refuse(error);
    }
  }

  /** Without a `cause`, the server neither counts nor reports it. */
  refuse(cause: unknown, given?: Ending): void {
    if (!this.#finish()) return;
    const server = this.#server;
    // An error in the setup is the server's fault, so the client may try again.
    const ending = given ?? refusalFor(cause, server.settings.errorPolicy, this.#stage === "setup");
    this.#hooks?.refused?.(cause, ending, this.#stage);
    if (cause !== undefined) server.counts.refusals++;
    this.wire.sayGoodbye(ending);
    // The session may have been resumed on another wire during its setup.
    this.#client?.endpoint.session.link.sayGoodbye(ending);
    this.#release();
    if (cause !== undefined) server.report(cause);
  }

  frame(frame: Frame, budget: Budget, size: number): void {
    expectOfPeer(this.#stage === "hello", "handshake: it did not wait for the answer");
    this.#stage = "checks";
    let handshake: Handshake;
    try {
      handshake = readHandshake(this.wire, frame, budget, this.#server.options.allowRegExp);
    } catch (error) {
      if (!(error instanceof RMIConnectionRefusedError)) throw error;
      return this.refuse(error, { error, retry: true });
    }
    expectOfPeer(handshake.isHello, "handshake");
    if (this.#hooks?.narrow) handshake.greeting = this.#hooks.narrow(handshake.greeting);
    const { account } = this.#tenant;
    const weight = size + 64 * (handshakeLimits.maxItems - budget.items);
    account.charge(INBOX, weight);
    // A session keeps the client's name, and the engine may store that as a slice of all the text in the HELLO.
    account.charge(TABLES, size);
    void inContext(this.#context, () => this.#admit(handshake))
      .catch((cause: unknown) => this.#failed(handshake.greeting, cause))
      .finally(() => account.charge(INBOX, -weight));
  }

  ended({ error }: Ending, deliberate: boolean): void {
    if (this.#finish() && deliberate && error) this.#server.report(error);
    this.#release();
  }

  /** Returns false if it was over already. */
  #finish(): boolean {
    clearTimeout(this.#timer);
    if (!this.#server.admissions.delete(this)) return false;
    this.#server.addresses.handshakes.add(this.#address, -1);
    return true;
  }

  #release(): void {
    this.#throttle.detach();
    if (this.#client) this.#client.endpoint.session.link.end({ retry: false });
    else this.#tenant.account.close();
  }

  async #admit(handshake: Handshake): Promise<void> {
    const { options, addresses, sessions } = this.#server;
    const { greeting } = handshake;
    const request = this.#request;
    this.#check?.();
    const isExempt = sessions.resumedBy(greeting)?.logins.isTrusted;
    if (!isExempt) addresses.check(addresses.failedLogins, this.#address, request);
    if (options.authenticate && greeting.logins) this.#takeFingerprint(greeting);
    await validateSocket(options, request);
    if (this.#isOver) return;
    if (greeting.intent !== undefined) return this.#answerRequest(greeting);

    const earlier = sessions.resumedBy(greeting);
    if (!earlier) {
      const ending = sessions.endingFor(greeting);
      if (ending) return this.refuse(undefined, ending);
      this.#checkCapacity();
    }
    this.#stage = "login";
    const identity = await authenticate(options, greeting.credentials, request, earlier?.endpoint.identity);
    if (this.#isOver) return;
    if (!earlier) return this.#startSession(handshake, identity);
    // The identity may depend on the earlier one, so it must not start a new session.
    if (earlier !== sessions.resumedBy(greeting)) throw endedMeanwhile();
    this.#resume(earlier, handshake, identity);
  }

  #takeFingerprint({ credentials }: Greeting): void {
    const headers = this.#server.runtime.headersOf?.(this.#request) ?? [];
    // The key is random in each WebSocket request.
    const stable = headers.filter((_, index) => headers[index - 1]?.toLowerCase() !== "sec-websocket-key");
    this.#fingerprint = fingerprint(credentials, [(this.#request as { url?: string } | undefined)?.url, ...stable]);
  }

  #checkCapacity(): void {
    const { sessions, addresses } = this.#server;
    const { refusal } = sessions;
    if (refusal) throw temporary(refusal);
    addresses.check(addresses.sessions, this.#address, this.#request);
  }

  /** What the session keeps of this socket. */
  #describeSocket(): ClientSocket {
    const { options, runtime } = this.#server;
    const socket = { throttle: this.#throttle, address: this.#address };
    if (!options.authenticate) return extended(socket, { recallRequest: undefined, requestBytes: 0 });
    const request = this.#request;
    const recallRequest = runtime.remember?.(request) ?? (() => request);
    return extended(socket, { recallRequest, requestBytes: weighValues(runtime.headersOf?.(request) ?? [], 0) });
  }

  async #startSession(handshake: Handshake, identity: unknown): Promise<void> {
    const server = this.#server;
    const { options } = server;
    const socket = this.#describeSocket();
    this.#stage = "setup";
    const chosen = await options.connectionOptions?.(this.#request, handshake.version);
    if (this.#isOver) return;
    this.#checkCapacity();
    const settings = chosen ? server.settingsFor(withChosen(options, chosen)) : server.settings;
    const client = new Client(
      server,
      this.#hooks?.adjust?.(settings) ?? settings,
      handshake,
      this.#tenant,
      this.#hooks,
    );
    server.sessions.add((this.#client = client), this.#address);
    client.takeSocket(socket, this.#fingerprint, identity);
    return this.#setUp(client, handshake.version);
  }

  async #setUp(client: Client, version: number): Promise<void> {
    const { options, sessions } = this.#server;
    const { endpoint, connection, id } = client;
    const { session, options: settings } = endpoint;
    const isFactory = typeof settings.root === "function" && !isRemoteObject(settings.root);
    const root: unknown = isFactory
      ? await (settings.root as (connection: RMIConnection) => unknown)(connection)
      : settings.root;
    if (root !== undefined && Object(root) !== root) {
      throw ownRefusal(new RMIConfigurationError("the root function must return an object"));
    }
    session.setRoot(root as object | undefined);
    if (session.failure) return this.refuse(undefined, sessions.endingFor({ session: id }) ?? { retry: false });
    sendWelcome(this.wire, version, this.#welcomeFor(client));
    endpoint.attach(this.wire, 0);
    // A login may have become due while the root was being made.
    client.logins.ask();
    if (options.setupConnection) {
      await options.setupConnection(connection, this.#request);
      session.link.send(plainMessage([READY]));
    }
    session.servesRoot = true;
    if (this.#finish()) this.#hooks?.admitted?.(client);
  }

  #welcomeFor({ endpoint: { session, options }, id, secret, resumeWindow }: Client): Greeting {
    const preparing = this.#server.options.setupConnection !== undefined;
    if (this.#hooks?.hasSentCalls) {
      const root = statedRoot(session.root, session.rootDescription);
      return preparing ? { root, preparing } : { root };
    }
    const introduction = introduce(options, session.root, session.rootDescription);
    return extended(introduction, { session: id, secret, resumeWindow, preparing, logins: true });
  }

  #resume(client: Client, { version, greeting }: Handshake, identity: unknown): void {
    const { endpoint } = client;
    const { link } = endpoint.session;
    // A later attempt may have overtaken this one while its hooks ran.
    if (!link.sender.canResumeFrom(greeting.received!)) throw temporary(new Error("the session has moved on"));
    client.takeSocket(this.#describeSocket(), this.#fingerprint, identity);
    if (endpoint.session.failure) throw endedMeanwhile();
    this.#finish();
    this.#server.sessions.resumed(client, this.#address);
    this.#tenant.account.close();
    sendWelcome(this.wire, version, { session: client.id, received: link.receiver.sequence });
    endpoint.attach(this.wire, greeting.received!);
    endpoint.resumed();
  }

  async #answerRequest(greeting: Greeting): Promise<void> {
    const server = this.#server;
    await checkRequest(server.options, server.settings.errorPolicy, greeting, this.#request);
    if (this.#isOver) return;
    this.refuse(undefined, { retry: false });
    if (greeting.intent === "shutdown") server.shutDown();
  }

  /** A check or a hook has thrown. */
  #failed(greeting: Greeting, cause: unknown): void {
    if (this.#stage === "setup" || !isWrongGuess(cause)) return this.refuse(cause);
    const { sessions, addresses, settings } = this.#server;
    const client = sessions.resumedBy(greeting);
    // The guess counts even if the client has left, because the time that the hook took may have told it enough.
    if (client) client.logins.countFailure(this.#fingerprint, this.#address);
    else addresses.failedLogins.add(this.#address);
    if (this.#isOver) return;

    const ending = refusalFor(cause, settings.errorPolicy);
    const isLast = isFinal(cause) || greeting.resumeOnly === true;
    // Without this message, the client makes a second attempt that may start a new session.
    if (greeting.retriesLogin && (client || isLast)) this.wire.sendControl([LOGIN_REFUSED, !isLast]);
    this.refuse(cause, ending);
    const isWaiting = client?.endpoint.session.link.connected === false;
    if (greeting.retriesLogin && isLast && isWaiting) client.logins.refuse(cause, ending);
    // The session's waiting calls must not start until a login has passed. Its old socket may only seem to be open.
    else if (isWaiting || greeting.retriesLogin) client?.logins.start().catch(ignore);
  }
}
