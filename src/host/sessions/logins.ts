import { RMIResourceUnavailableError, expectOfPeer, ignore, toReason, type RMIError } from "../../base/errors.js";
import { checkDuration, handshakeLimits } from "../../base/limits.js";
import { after, type Timer } from "../../base/timers.js";
import type { Endpoint } from "../../connection/endpoint.js";
import { readValue, type Greeting } from "../../link/handshake.js";
import { ASK_LOGIN, LOGGED_IN, LOGIN, LOGIN_REFUSED } from "../../link/protocol.js";
import type { Ending } from "../../link/wire.js";
import { weigh, type Budget, type Token } from "../../values/tokens.js";
import { isFinal, isTemporary, isWrongGuess, refusalFor, temporary } from "../admission/refusals.js";
import { authenticate } from "../admission/verdicts.js";
import type { InboundThrottle } from "../capacity/inbound-throttle.js";
import type { ServerErrors } from "../errors/error-policy.js";
import { isNetworkError } from "../errors/network-errors.js";
import type { AcceptOptions } from "../options.js";
import { Guesses, fingerprint, type Fingerprint } from "./guesses.js";
import type { ServerPolicy } from "./policy.js";
import { Reauthentication } from "./reauthentication.js";

/** Milliseconds between logins while `authenticate` keeps accepting a token that `reauthenticateAfter` calls expired. */
const EXPIRED_INTERVAL = 1000;

/** The socket that a session is on, and what is kept of its handshake. */
export interface ClientSocket {
  readonly throttle: InboundThrottle;
  readonly address: string | undefined;
  /** Returns the upgrade request again, for a later login. Absent without `authenticate`. */
  readonly recallRequest: (() => unknown) | undefined;
  /** The memory that the kept request takes. */
  readonly requestBytes: number;
}

/** What logins need of the server. */
export interface LoginHost {
  readonly options: AcceptOptions<never>;
  readonly timeout: number;
  readonly counts: { calls: number; refusals: number };
  readonly addresses: { readonly failedLogins: { add(address: string | undefined, isInSession: boolean): number } };
}

/** What logins need of their session. */
interface LoginClient {
  readonly host: LoginHost;
  readonly endpoint: Endpoint;
  readonly policy: ServerPolicy;
  readonly errors: ServerErrors;
  readonly resumeWindow: number;
  readonly socket: ClientSocket | undefined;
  report(error: unknown): void;
}

/** The server's side of a session's logins after the first: when one is due, and what follows if it fails. */
export class Logins {
  /** Set from a refusal until the client's second attempt has passed. */
  refusal: Ending | undefined;
  readonly #client: LoginClient;
  /** Whether the client can log in within a session, and whether it makes a second attempt after a refusal. */
  readonly #canLogIn: boolean;
  readonly #retries: boolean;
  readonly #logsInOnce: boolean;
  #guesses: Guesses | undefined;
  #current: Reauthentication | undefined;
  #expiry: Timer | undefined;
  #wasExpired = false;

  constructor(client: LoginClient, greeting: Greeting, logsInOnce: boolean) {
    this.#client = client;
    this.#canLogIn = greeting.logins === true;
    this.#retries = greeting.retriesLogin === true;
    this.#logsInOnce = logsInOnce;
  }

  /**
   * Whether the session may resume even if its address is blocked for the failed logins of others. One wrong guess
   * does not end that, because the second attempt must still get through.
   */
  get isTrusted(): boolean {
    return this.#guesses?.areFew !== false;
  }

  /** Makes the client log in again. Resolves when it has passed. */
  async start(): Promise<void> {
    if (this.#client.endpoint.state === "closed") throw new RMIResourceUnavailableError("The connection is closed");
    if (this.#current) return this.#current.promise;
    const { promise } = this.#begin();
    this.ask();
    return promise;
  }

  /** Sends the request for the login that is under way, if there is one. */
  ask(): void {
    if (!this.#current) return;
    const { link } = this.#client.endpoint.session;
    if (this.#canLogIn) link.sendControl([ASK_LOGIN]);
    // The first release sends credentials only when it connects.
    else if (this.#client.resumeWindow > 0) link.interrupt("the client must log in again");
    else this.#fail(temporary(new Error("the client is too old to log in again within a session")));
  }

  receive(message: Token[], budget: Budget): void {
    const { maxItems, maxMessageBytes } = handshakeLimits;
    const isSmall = message.length <= maxItems && weigh(message) <= 17 * maxMessageBytes;
    expectOfPeer(message[0] === LOGIN && this.#canLogIn && isSmall, "control message");
    const { allowRegExp } = this.#client.endpoint.options;
    const items = Math.min(budget.items, maxItems);
    const credentials = readValue(message, 1, { items }, handshakeLimits, allowRegExp);
    const login = this.#current ?? this.#begin();
    expectOfPeer(!login.isAnswered, "login: it did not wait for the answer");
    login.isAnswered = true;
    void this.#check(login, credentials);
  }

  /** Records a login that has passed, in a handshake or later. If `reauthenticateAfter` throws, nothing changes. */
  passed(login: Fingerprint | undefined, identity: unknown): void {
    const { endpoint, policy } = this.#client;
    const lifetime = this.#lifetimeOf(identity);
    endpoint.identity = identity;
    if (login) (this.#guesses ??= new Guesses()).passed(login);
    clearTimeout(this.#expiry);
    if (lifetime < Infinity) this.#expiry = after(lifetime, () => this.#expired());
    if (!this.#current) return;
    this.#current.end();
    this.#current = this.refusal = undefined;
    policy.release();
  }

  /** Counts a failed login against the address and the session, if it was a guess. */
  countFailure(login: Fingerprint | undefined, address: string | undefined): void {
    const guesses = (this.#guesses ??= new Guesses());
    if (guesses.isGuess(login)) guesses.add(this.#client.host.addresses.failedLogins.add(address, true));
  }

  /** Ends the session, because the client's last attempt was refused. */
  refuse(cause: unknown, ending: Ending): void {
    const { link } = this.#client.endpoint.session;
    this.#setRefusal(cause, ending);
    link.sayGoodbye(ending);
    link.end({ retry: false });
  }

  closed(error: RMIError | undefined): void {
    clearTimeout(this.#expiry);
    this.#current?.end(this.refusal?.error ?? error ?? new RMIResourceUnavailableError("The connection is closed"));
    this.#current = undefined;
  }

  #begin(): Reauthentication {
    const client = this.#client;
    client.policy.holdCalls();
    return (this.#current = new Reauthentication(client.endpoint, {
      timeout: client.host.timeout,
      incompleteBytes: () => client.socket?.throttle.incompleteBytes ?? 0,
      overdue: () => client.policy.holdEverything(),
      timedOut: (error) => this.#fail(error),
    }));
  }

  #lifetimeOf(identity: unknown): number {
    const { reauthenticateAfter = Infinity } = this.#client.host.options;
    if (typeof reauthenticateAfter !== "function") return reauthenticateAfter;
    const given = reauthenticateAfter(identity);
    // A token may have expired by now. Anything but a number must not turn into "never".
    const lifetime = checkDuration(
      "The result of reauthenticateAfter",
      typeof given === "number" ? Math.max(given, 1) : given,
    );
    const isExpiredAgain = this.#wasExpired && lifetime === 1;
    this.#wasExpired = lifetime === 1;
    return isExpiredAgain ? EXPIRED_INTERVAL : lifetime;
  }

  /** An HTTP request cannot log in again. If all its calls have arrived, they have `closeTimeout` to finish. */
  #expired(): void {
    if (this.#logsInOnce) this.#client.endpoint.session.close(true);
    else this.start().catch(ignore);
  }

  async #check(login: Reauthentication, credentials: unknown): Promise<void> {
    const { host, endpoint, socket } = this.#client;
    const presented = fingerprint(credentials);
    try {
      const request = socket?.recallRequest?.() as never;
      const identity = await authenticate(host.options, credentials, request, endpoint.identity);
      if (login !== this.#current) return;
      this.passed(presented, identity);
      endpoint.session.link.sendControl([LOGGED_IN]);
    } catch (cause) {
      if (isWrongGuess(cause)) this.countFailure(presented, socket?.address);
      if (login === this.#current) this.#fail(cause);
    }
  }

  #fail(cause: unknown): void {
    this.#client.host.counts.refusals++;
    this.#disconnect(cause);
    this.#client.report(cause);
  }

  /** The session survives a network error and a first refusal. It then has no socket until a resume passes the login. */
  #disconnect(cause: unknown): void {
    const client = this.#client;
    const { link, closing } = client.endpoint.session;
    const ending = refusalFor(cause, client.errors);
    const canResume = client.resumeWindow > 0 && !closing;
    if (canResume && isNetworkError(cause) && isTemporary(cause)) return link.interrupt("authenticate failed for now");
    if (!canResume || ending.retry || isFinal(cause) || !this.#retries) return this.refuse(cause, ending);
    this.#setRefusal(cause, ending);
    if (!link.connected) return;
    link.sendControl([LOGIN_REFUSED, true, toReason(ending.error!.message)!, ending.reason ?? null]);
    // A goodbye closes the socket only after that message has left. For the session, this is a broken socket.
    link.sayGoodbye(ending);
    link.ended(ending, false);
  }

  #setRefusal(cause: unknown, ending: Ending): void {
    Object.assign(ending.error!, { cause }, ending.reason && { reason: ending.reason });
    this.refusal = ending;
  }
}
