import type { AsyncContext } from "../../base/async-context.js";
import { RMILimitError, RMIResourceUnavailableError, expectOfPeer, ignore, type RMIError } from "../../base/errors.js";
import { TABLES } from "../../base/ledger.js";
import { checkDuration, handshakeLimits } from "../../base/limits.js";
import { randomId } from "../../base/platform.js";
import { after, soon, type Timer } from "../../base/timers.js";
import type { Supervisor } from "../../calls/supervisor.js";
import { RMIConnection } from "../../connection/connection.js";
import { Endpoint, type Keeper } from "../../connection/endpoint.js";
import type { Settings } from "../../connection/settings.js";
import { readValue, type Greeting } from "../../link/handshake.js";
import { LOGIN } from "../../link/protocol.js";
import type { MethodKey, ScopeHost } from "../../objects/references.js";
import type { Session } from "../../session/session.js";
import { weigh, type Budget, type Token } from "../../values/tokens.js";
import type { AddressLimits } from "../admission/address-limits.js";
import { ClosingGuard, type GuardedCall } from "./closing-guard.js";
import type { Dismissals } from "./dismissals.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { Gate, Tenant } from "../capacity/inbound-throttle.js";
import type { Holder, ServerAccount } from "../capacity/ledger.js";
import type { AcceptOptions } from "../options.js";
import { Reauthentication, type LoginHost } from "./reauthentication.js";
import { authenticate, isWrongGuess, refusalFor } from "../admission/refusals.js";
import type { ConnectionTurn, Turns } from "../capacity/scheduler.js";
import { Upstreams } from "./upstreams.js";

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
}

/** A session that the server holds: its supervisor, and the keeper of its connection. */
export class Client implements Keeper, Supervisor, Tenant, Holder, LoginHost {
  readonly id = randomId();
  readonly secret = randomId();
  readonly endpoint: Endpoint;
  readonly connection: RMIConnection;
  readonly account: ServerAccount;
  readonly turn: ConnectionTurn;
  readonly asyncContext: AsyncContext | undefined;
  readonly resumeWindow: number;
  readonly takesLogins: boolean;
  /** Whether a resume has been refused for its credentials. */
  hasGuessed = false;
  /** Told of each call that is admitted. */
  onCall: ((call: { ended: (() => void) | undefined }) => void) | undefined;
  readonly #errors: ServerErrors;
  readonly #logsInOnce: boolean;
  #visit: Visit | undefined;
  #closingGuard: ClosingGuard | undefined;
  #login: Reauthentication | undefined;
  #upstreams: Upstreams | undefined;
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
    this.asyncContext = door?.asyncContext;
    this.resumeWindow = settings.reconnect ? Math.min(settings.reconnect.resumeWindow, greeting.resumeWindow ?? 0) : 0;
    this.takesLogins = greeting.logins === true;
    this.#errors = settings.errorPolicy;
    this.#logsInOnce = door?.logsInOnce === true;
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

  // As the keeper.

  interrupted(): void {
    this.#leaveSocket();
    this.host.park(this);
  }

  dismissed(reason: string | undefined): void {
    this.#closingGuard ??= new ClosingGuard(this.endpoint.session);
    this.host.dismissals.add(this.id, reason);
  }

  ended(): boolean {
    return false;
  }

  closed(error: RMIError | undefined): void {
    clearTimeout(this.#nextLogin);
    this.#upstreams?.clear();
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
    const login = (this.#login = new Reauthentication(this));
    login.ask();
    return login.promise;
  }

  control(message: Token[], budget: Budget): void {
    const isSmall =
      message.length <= handshakeLimits.maxItems && weigh(message) <= 17 * handshakeLimits.maxMessageBytes;
    expectOfPeer(message[0] === LOGIN && this.takesLogins && isSmall, "control message");
    const items = Math.min(budget.items, handshakeLimits.maxItems);
    const credentials = readValue(message, 1, { items }, handshakeLimits, this.endpoint.options.allowRegExp);
    (this.#login ??= new Reauthentication(this)).check(credentials);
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
    soon(() => this.endpoint.session.link.resumeDelivery());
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

  // As the supervisor.

  get holdsCalls(): boolean {
    return this.#login !== undefined;
  }

  admit(call: GuardedCall): RMIError | undefined {
    const refusal = this.#closingGuard?.admit(call);
    if (refusal) return refusal;
    this.host.counts.calls++;
    this.onCall?.(call);
    return undefined;
  }

  reliesOn(other: ScopeHost): void {
    const { session } = this.endpoint;
    // Another client's session does not come back.
    if (session.peerKeeps && !session.failure && !(other as Session).supervisor) {
      (this.#upstreams ??= new Upstreams(session)).add(other as Session);
    }
  }

  refused(error: unknown): void {
    if (error instanceof RMILimitError) this.host.counts.refusals++;
  }

  sendResult(method: MethodKey, send: () => void): void {
    if (this.turn.count(send)) this.host.turns.costlyMethods.add(method);
  }

  hasCostlyResults(method: MethodKey): boolean {
    return this.host.turns.costlyMethods.has(method);
  }

  evict(error: RMIError): void {
    this.host.counts.refusals++;
    this.endpoint.session.link.end({ error, retry: true });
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
