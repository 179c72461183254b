import type { AsyncContext } from "../../base/async-context.js";
import { RMIResourceUnavailableError, expectOfPeer, ignore, type RMIError } from "../../base/errors.js";
import { TABLES } from "../../base/ledger.js";
import { checkDuration, handshakeLimits } from "../../base/limits.js";
import { randomId } from "../../base/platform.js";
import { after, type Timer } from "../../base/timers.js";
import { RMIConnection } from "../../connection/connection.js";
import { Endpoint, type ConnectionDriver } from "../../connection/endpoint.js";
import type { Settings } from "../../connection/settings.js";
import { readValue, type Greeting, type Handshake } from "../../link/handshake.js";
import { Link } from "../../link/link.js";
import { LOGIN } from "../../link/protocol.js";
import type { LinkFactory, WiredLink } from "../../link/session-link.js";
import { weigh, type Budget, type Token } from "../../values/tokens.js";
import type { AddressLimits } from "../admission/address-limits.js";
import type { Dismissals } from "./dismissals.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { Gate, Tenant } from "../capacity/inbound-throttle.js";
import type { Holder, ServerAccount } from "../capacity/ledger.js";
import type { AcceptOptions } from "../options.js";
import { Reauthentication, type LoginHost } from "./reauthentication.js";
import { authenticate, isWrongGuess, refusalFor } from "../admission/refusals.js";
import type { ConnectionTurn, Turns } from "../capacity/scheduler.js";
import { ServerPolicy } from "./policy.js";

/** Takes the same time wherever they differ. */
function sameSecret(secret: string, guess: string): boolean {
  let difference = secret.length ^ guess.length;
  for (let index = 0; index < secret.length; index++) difference |= secret.charCodeAt(index) ^ guess.charCodeAt(index);
  return difference === 0;
}

/** The server, as one of its sessions sees it. */
export interface ClientHost {
  readonly options: AcceptOptions<never>;
  readonly timeout: number;
  readonly turns: Turns;
  readonly dismissals: Dismissals;
  readonly counts: { calls: number; refusals: number };
  readonly addresses: Pick<AddressLimits<never>, "failedLogins">;
  park(client: Client): void;
  forget(client: Client): void;
  report(error: unknown, connection?: RMIConnection): void;
}

export interface ServerSettings extends Settings {
  readonly errorPolicy: ServerErrors;
}

/** The socket that a session is on, and what is kept of its handshake. */
export interface Visit {
  readonly gate: Gate;
  /** Gives the request again, for a later login. Absent without `authenticate`. */
  readonly recallRequest: (() => unknown) | undefined;
  /** The memory that this takes. */
  readonly requestBytes: number;
}

/** What lasts of a client's door. */
interface Entrance {
  readonly asyncContext?: AsyncContext | undefined;
  readonly logsInOnce?: boolean | undefined;
  readonly createLink?: LinkFactory<WiredLink> | undefined;
}

/** A session that the server holds: the driver of its connection, with its logins. */
export class Client implements ConnectionDriver, Tenant, Holder, LoginHost {
  readonly id = randomId();
  readonly secret = randomId();
  readonly endpoint: Endpoint;
  readonly connection: RMIConnection;
  readonly account: ServerAccount;
  readonly turn: ConnectionTurn;
  /** There from `begin` on. */
  policy!: ServerPolicy;
  readonly resumeWindow: number;
  readonly takesLogins: boolean;
  /** Whether a resume has been refused for its credentials. */
  hasGuessed = false;
  readonly #errors: ServerErrors;
  readonly #logsInOnce: boolean;
  #visit: Visit | undefined;
  #login: Reauthentication | undefined;
  #nextLogin: Timer | undefined;

  constructor(
    readonly host: ClientHost,
    settings: ServerSettings,
    greeting: Greeting,
    { account, turn, door }: Tenant & { readonly door?: Entrance | undefined },
    readonly address: string | undefined,
  ) {
    this.endpoint = new Endpoint(settings, this);
    this.connection = new RMIConnection(this.endpoint);
    this.account = account;
    this.turn = turn;
    this.resumeWindow = settings.reconnect ? Math.min(settings.reconnect.resumeWindow, greeting.resumeWindow ?? 0) : 0;
    this.takesLogins = greeting.logins === true;
    this.#errors = settings.errorPolicy;
    this.#logsInOnce = door?.logsInOnce === true;
  }

  /** Starts its session. Throws if the peer will not do. */
  begin(handshake: Handshake, door: Entrance | undefined): void {
    const { account, turn: timeSlice, resumeWindow, host } = this;
    const parts = { account, timeSlice, errors: this.#errors, asyncContext: door?.asyncContext, counts: host.counts };
    this.endpoint.begin(handshake, {
      resumeWindow,
      createLink: door?.createLink ?? ((handler, settings) => new Link(handler, settings)),
      createPolicy: (session) => (this.policy = new ServerPolicy(session, parts)),
    });
  }

  isResumedBy({ secret = "", received }: Greeting): boolean {
    return this.resumeWindow > 0 && received !== undefined && sameSecret(this.secret, secret);
  }

  /** The session has a socket, its first or a later one, whose client has passed `authenticate`. */
  arrive(visit: Visit, identity: unknown): void {
    this.loggedIn(identity);
    // First, because a socket whose close was still waiting for its turn now interrupts the session.
    this.#leaveSocket();
    // That ends one that was closing.
    if (this.endpoint.session.failure) return;
    this.#visit = visit;
    this.account.charge(TABLES, visit.requestBytes);
    this.account.holder = this;
    visit.gate.moveTo(this);
  }

  /** A login may have fallen due while the root was being made. */
  welcomed(): void {
    this.#login?.ask();
  }

  // As the driver.

  interrupted(): void {
    this.#leaveSocket();
    this.host.park(this);
  }

  dismissed(reason: string | undefined): void {
    this.policy.guardClosing();
    this.host.dismissals.add(this.id, reason);
  }

  ended(): boolean {
    return false;
  }

  closed(error: RMIError | undefined): void {
    clearTimeout(this.#nextLogin);
    this.policy.close();
    this.#login?.end(error ?? new RMIResourceUnavailableError("The connection is closed"));
    this.#login = this.account.holder = undefined;
    this.#leaveSocket();
    this.host.forget(this);
  }

  report(error: unknown): void {
    this.host.report(error, this.connection);
  }

  async reauthenticate(): Promise<void> {
    if (this.endpoint.state === "closed") throw new RMIResourceUnavailableError("The connection is closed");
    if (this.#login) return this.#login.promise;
    const login = this.#startLogin();
    login.ask();
    return login.promise;
  }

  control(message: Token[], budget: Budget): void {
    const isSmall =
      message.length <= handshakeLimits.maxItems && weigh(message) <= 17 * handshakeLimits.maxMessageBytes;
    expectOfPeer(message[0] === LOGIN && this.takesLogins && isSmall, "control message");
    const items = Math.min(budget.items, handshakeLimits.maxItems);
    const credentials = readValue(message, 1, { items }, handshakeLimits, this.endpoint.options.allowRegExp);
    (this.#login ?? this.#startLogin()).check(credentials);
  }

  // For a later login.

  get loginTimeout(): number {
    return this.host.timeout;
  }

  async checkLogin(credentials: unknown): Promise<unknown> {
    const request = this.#visit!.recallRequest?.() as never;
    try {
      return await authenticate(this.host.options, credentials, request, this.endpoint.identity);
    } catch (cause) {
      if (isWrongGuess(cause)) this.host.addresses.failedLogins.add(this.address);
      throw cause;
    }
  }

  /** Throws, and changes nothing, if `reauthenticateAfter` does. */
  loggedIn(identity: unknown): void {
    const { reauthenticateAfter = Infinity } = this.host.options;
    const given = typeof reauthenticateAfter === "function" ? reauthenticateAfter(identity) : reauthenticateAfter;
    // A token may have expired by now. Anything but a number must not turn into "never".
    const delay = checkDuration(
      "What reauthenticateAfter gives",
      typeof given === "number" ? Math.max(given, 1) : given,
    );
    this.endpoint.identity = identity;
    clearTimeout(this.#nextLogin);
    if (delay < Infinity) this.#nextLogin = after(delay, () => this.#loginExpired());
    if (!this.#login) return;
    this.#login.end();
    this.#login = undefined;
    this.policy.releaseCalls();
  }

  refuse(cause: unknown): void {
    const { link } = this.endpoint.session;
    const ending = refusalFor(cause, this.#errors);
    this.host.counts.refusals++;
    if (!ending.retry) this.host.dismissals.add(this.id, ending.reason);
    this.#login?.end(Object.assign(ending.error!, { cause }, ending.reason && { reason: ending.reason }));
    link.sayGoodbye(ending);
    this.report(cause);
    link.end({ retry: false });
  }

  evict(error: RMIError): void {
    this.host.counts.refusals++;
    this.endpoint.session.link.end({ error, retry: true });
  }

  #startLogin(): Reauthentication {
    this.policy.holdCalls();
    return (this.#login = new Reauthentication(this));
  }

  /** A batch cannot be asked. If all its calls have arrived, they may finish, for up to `closeTimeout`. */
  #loginExpired(): void {
    if (this.#logsInOnce) this.endpoint.session.close(true);
    else this.reauthenticate().catch(ignore);
  }

  #leaveSocket(): void {
    const visit = this.#visit;
    if (!visit) return;
    this.#visit = undefined;
    this.account.charge(TABLES, -visit.requestBytes);
    visit.gate.leave();
  }
}
