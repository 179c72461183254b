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
import type { Tenant } from "../capacity/inbound-throttle.js";
import type { AccountOwner, ServerAccount } from "../capacity/ledger.js";
import type { ConnectionSlice } from "../capacity/scheduler.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { Fingerprint } from "./guesses.js";
import { Logins, type ClientSocket, type LoginHost } from "./logins.js";
import { ServerPolicy } from "./policy.js";

/** Takes the same time wherever the two differ. */
function sameSecret(secret: string, guess: string): boolean {
  let difference = secret.length ^ guess.length;
  for (let index = 0; index < secret.length; index++) difference |= secret.charCodeAt(index) ^ guess.charCodeAt(index);
  return difference === 0;
}

/** What a session needs of its server. */
export interface ClientHost extends LoginHost {
  readonly sessions: {
    park(client: Client): void;
    dismiss(id: string, reason: string | undefined): void;
    remove(client: Client): void;
  };
  report(error: unknown, connection?: RMIConnection): void;
}

export interface ServerSettings extends Settings {
  readonly errorPolicy: ServerErrors;
}

/** How the session of an HTTP request differs from that of a socket. */
export interface SessionTraits {
  /** The context from which the client's calls start, if they all belong to one HTTP request. */
  readonly asyncContext?: AsyncContext | undefined;
  /** Whether the client can neither log in again nor resume, and its session ends by itself. */
  readonly logsInOnce?: boolean | undefined;
  readonly createLink?: LinkFactory<WiredLink> | undefined;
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
    traits: SessionTraits | undefined,
  ) {
    const { greeting } = handshake;
    const logsInOnce = traits?.logsInOnce === true;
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
    const parts = { account, timeSlice, errors: this.errors, asyncContext: traits?.asyncContext, counts: host.counts };
    this.endpoint.begin(handshake, {
      resumeWindow: this.resumeWindow,
      createLink: traits?.createLink ?? ((handler, linkSettings) => new Link(handler, linkSettings)),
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
    if (this.secret) this.host.sessions.dismiss(this.id, reason);
  }

  ended(): boolean {
    return false;
  }

  closed(error: RMIError | undefined): void {
    this.policy.close();
    this.logins.closed(error);
    // A client that has not seen its refusal must not come back with a new session.
    const { refusal } = this.logins;
    if (refusal && !refusal.retry) this.host.sessions.dismiss(this.id, refusal.reason);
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
