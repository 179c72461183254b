import type { AsyncContext } from "../../base/async-context.js";
import type { RMIError } from "../../base/errors.js";
import { TABLES } from "../../base/ledger.js";
import { randomId } from "../../base/platform.js";
import { RMIConnection } from "../../connection/connection.js";
import { Endpoint, type ConnectionDriver } from "../../connection/endpoint.js";
import type { Settings } from "../../connection/settings.js";
import type { Greeting, Handshake } from "../../link/handshake.js";
import { Link } from "../../link/link.js";
import type { LinkFactory, WiredLink } from "../../link/session-link.js";
import type { Budget, Token } from "../../values/tokens.js";
import type { AddressLimits } from "../admission/address-limits.js";
import type { Dismissals } from "./dismissals.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { Gate, Tenant } from "../capacity/inbound-throttle.js";
import type { Holder, ServerAccount } from "../capacity/ledger.js";
import type { AcceptOptions } from "../options.js";
import type { Fingerprint } from "./guesses.js";
import { Logins } from "./logins.js";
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
export class Client implements ConnectionDriver, Tenant, Holder {
  readonly id = randomId();
  readonly secret = randomId();
  readonly endpoint: Endpoint;
  readonly connection: RMIConnection;
  readonly account: ServerAccount;
  readonly turn: ConnectionTurn;
  /** There from `begin` on. */
  policy!: ServerPolicy;
  readonly resumeWindow: number;
  readonly logins: Logins;
  readonly errors: ServerErrors;
  socket: Visit | undefined;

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
    this.errors = settings.errorPolicy;
    this.logins = new Logins(this, greeting, door?.logsInOnce === true);
  }

  /** Starts its session. Throws if the peer will not do. */
  begin(handshake: Handshake, door: Entrance | undefined): void {
    const { account, turn: timeSlice, resumeWindow, host } = this;
    const parts = { account, timeSlice, errors: this.errors, asyncContext: door?.asyncContext, counts: host.counts };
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
  arrive(visit: Visit, login: Fingerprint | undefined, identity: unknown): void {
    this.logins.passed(login, identity);
    // First, because a socket whose close was still waiting for its turn now interrupts the session.
    this.#leaveSocket();
    // That ends one that was closing.
    if (this.endpoint.session.failure) return;
    this.socket = visit;
    this.account.charge(TABLES, visit.requestBytes);
    this.account.holder = this;
    visit.gate.moveTo(this);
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
    this.policy.close();
    this.logins.closed(error);
    this.account.holder = undefined;
    this.#leaveSocket();
    this.host.forget(this);
  }

  report(error: unknown): void {
    this.host.report(error, this.connection);
  }

  reauthenticate(): Promise<void> {
    return this.logins.start();
  }

  control(message: Token[], budget: Budget): void {
    this.logins.receive(message, budget);
  }

  evict(error: RMIError): void {
    this.host.counts.refusals++;
    this.endpoint.session.link.end({ error, retry: true });
  }

  #leaveSocket(): void {
    const visit = this.socket;
    if (!visit) return;
    this.socket = undefined;
    this.account.charge(TABLES, -visit.requestBytes);
    visit.gate.leave();
  }
}
