import type { RMIError } from "../../base/errors.js";
import { TABLES } from "../../base/ledger.js";
import { randomId } from "../../base/platform.js";
import { RMIConnection } from "../../connection/connection.js";
import { Endpoint, type ConnectionDriver } from "../../connection/endpoint.js";
import type { Settings } from "../../connection/settings.js";
import type { Greeting, Handshake } from "../../link/handshake.js";
import { Link } from "../../link/link.js";
import type { Budget, Token } from "../../values/tokens.js";
import type { AddressLimits } from "../admission/address-limits.js";
import type { AdmissionHooks } from "../admission/hooks.js";
import type { InboundThrottle, Tenant } from "../capacity/inbound-throttle.js";
import type { AccountOwner, ServerAccount } from "../capacity/ledger.js";
import type { ConnectionSlice } from "../capacity/scheduler.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { AcceptOptions } from "../options.js";
import type { Fingerprint } from "./guesses.js";
import { Logins } from "./logins.js";
import { ServerPolicy } from "./policy.js";
import type { SessionTable } from "./session-table.js";

/** Takes the same time wherever the two differ. */
function sameSecret(secret: string, guess: string): boolean {
  let difference = secret.length ^ guess.length;
  for (let index = 0; index < secret.length; index++) difference |= secret.charCodeAt(index) ^ guess.charCodeAt(index);
  return difference === 0;
}

/** What a session needs of its server. */
export interface ClientHost {
  readonly options: AcceptOptions<never>;
  readonly timeout: number;
  readonly sessions: SessionTable;
  readonly counts: { calls: number; refusals: number };
  readonly addresses: Pick<AddressLimits<never>, "failedLogins">;
  report(error: unknown, connection?: RMIConnection): void;
}

export interface ServerSettings extends Settings {
  readonly errorPolicy: ServerErrors;
}

/** The socket that a session is on, and what is kept of its handshake. */
export interface ClientSocket {
  readonly throttle: InboundThrottle;
  readonly address: string | undefined;
  /** Returns the upgrade request again, for a later login. Absent without `authenticate`. */
  readonly recallRequest: (() => unknown) | undefined;
  /** The memory that the kept request takes. */
  readonly requestBytes: number;
}

/** A session that can never be resumed needs no random id. */
let oneShotSessions = 0;

/** The server's end of one session. It drives the connection, and ties it to its socket, its logins and its account. */
export class Client implements ConnectionDriver, Tenant, AccountOwner {
  readonly id: string;
  readonly secret: string;
  readonly resumeWindow: number;
  readonly endpoint: Endpoint;
  readonly connection: RMIConnection;
  readonly account: ServerAccount;
  readonly timeSlice: ConnectionSlice;
  readonly errors: ServerErrors;
  readonly logins: Logins;
  policy!: ServerPolicy;
  socket: ClientSocket | undefined;
  /** The address against which the session counts. */
  address: string | undefined;

  /** Starts the session. Throws if the client's greeting is not acceptable. */
  constructor(
    readonly host: ClientHost,
    settings: ServerSettings,
    handshake: Handshake,
    { account, timeSlice }: Tenant,
    hooks: AdmissionHooks | undefined,
  ) {
    const { greeting } = handshake;
    const logsInOnce = hooks?.logsInOnce === true;
    this.id = logsInOnce ? `#${++oneShotSessions}` : randomId();
    this.secret = logsInOnce ? "" : randomId();
    const { reconnect } = settings;
    this.resumeWindow = reconnect && !logsInOnce ? Math.min(reconnect.resumeWindow, greeting.resumeWindow ?? 0) : 0;
    this.endpoint = new Endpoint(settings, this);
    this.connection = new RMIConnection(this.endpoint);
    this.account = account;
    this.timeSlice = timeSlice;
    this.errors = settings.errorPolicy;
    this.logins = new Logins(this, greeting, logsInOnce);
    const parts = { account, timeSlice, errors: this.errors, asyncContext: hooks?.asyncContext, counts: host.counts };
    this.endpoint.begin(handshake, {
      resumeWindow: this.resumeWindow,
      createLink: hooks?.createLink ?? ((handler, linkSettings) => new Link(handler, linkSettings)),
      createPolicy: (session) => (this.policy = new ServerPolicy(session, parts)),
    });
  }

  isResumedBy({ secret = "", received }: Greeting): boolean {
    return this.resumeWindow > 0 && received !== undefined && sameSecret(this.secret, secret);
  }

  /** Moves the session to a socket, its first or a later one, whose client has passed `authenticate`. */
  takeSocket(socket: ClientSocket, login: Fingerprint | undefined, identity: unknown): void {
    this.logins.passed(login, identity);
    // If the old socket's close was still waiting for a time slice, this interrupts the session.
    this.#dropSocket();
    // An interruption ends a session that was closing.
    if (this.endpoint.session.failure) return;
    this.socket = socket;
    this.account.charge(TABLES, socket.requestBytes);
    this.account.owner = this;
    socket.throttle.moveTo(this);
  }

  evict(error: RMIError): void {
    this.host.counts.refusals++;
    this.endpoint.session.link.end({ error, retry: true });
  }

  // The methods of a ConnectionDriver.

  interrupted(): void {
    this.#dropSocket();
    this.host.sessions.park(this);
  }

  dismissed(reason: string | undefined): void {
    this.policy.guardClosing();
    if (this.secret) this.host.sessions.dismiss(this, reason);
  }

  ended(): boolean {
    return false;
  }

  closed(error: RMIError | undefined): void {
    this.policy.close();
    this.logins.closed(error);
    this.account.owner = undefined;
    this.#dropSocket();
    this.host.sessions.remove(this);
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

  #dropSocket(): void {
    const { socket } = this;
    if (!socket) return;
    this.socket = undefined;
    this.account.charge(TABLES, -socket.requestBytes);
    socket.throttle.detach();
  }
}
