import {
  RMIConfigurationError,
  RMIResourceUnavailableError,
  expectOfPeer,
  handled,
  ignore,
  type RMIError,
} from "../base/errors.js";
import { withValue } from "../link/handshake.js";
import { ASK_LOGIN, LOGGED_IN, LOGIN } from "../link/protocol.js";
import type { Session } from "../session/session.js";
import type { Token } from "../values/tokens.js";
import type { Endpoint } from "./endpoint.js";

/** @internal A promise with the functions that settle it. */
export interface Outstanding {
  readonly promise: Promise<void>;
  resolve(): void;
  reject(error: unknown): void;
}

/** @internal */
export function outstanding(): Outstanding {
  const settlers = {} as Outstanding;
  const promise = handled(new Promise<void>((resolve, reject) => Object.assign(settlers, { resolve, reject })));
  return { ...settlers, promise };
}

/** @internal A client's side of logging in again within a session. One login is under way at a time. */
export class Login {
  readonly #endpoint: Endpoint;
  readonly #credentials: () => unknown;
  #pending: Outstanding | undefined;
  /** The login that the server refused. The handshake of the second attempt takes its place. */
  #refused: Outstanding | undefined;
  /** The sessions whose server has yet to answer a login. It takes a second one for a breach of the protocol. */
  readonly #unanswered = new WeakSet<Session>();
  #serverTakesLogins = false;
  /** Counts the tries, so that credentials which `auth` returns for an earlier try are dropped. */
  #tries = 0;

  constructor(endpoint: Endpoint, credentials: () => unknown) {
    this.#endpoint = endpoint;
    this.#credentials = credentials;
  }

  /** A login that is under way may have called `auth` before the credentials changed, so the new one waits for it. */
  async start(): Promise<void> {
    await this.#pending?.promise.catch(ignore);
    return this.#begin();
  }

  /** The session has a new socket. A resume does not replay control messages, so a pending login is sent again. */
  attached(serverTakesLogins = this.#serverTakesLogins): void {
    this.#serverTakesLogins = serverTakesLogins;
    if (this.#pending === this.#refused) this.#end()?.resolve();
    else if (this.#pending) void this.#send();
  }

  refused(): void {
    this.#refused = this.#pending;
  }

  control([type]: Token[], session: Session): void {
    expectOfPeer(type === ASK_LOGIN || type === LOGGED_IN, "control message");
    if (type === LOGGED_IN) this.#unanswered.delete(session);
    if (session.retired) {
      if (type === ASK_LOGIN) this.#answerRetired(session).catch((error: unknown) => this.#endpoint.report(error));
    } else if (type === LOGGED_IN) this.#end()?.resolve();
    else if (!this.#pending) this.#begin().catch((error: unknown) => this.#couldNotAnswer(error, session));
  }

  closed(error: RMIError | undefined): void {
    this.#end()?.reject(error ?? new RMIResourceUnavailableError("The connection is closed"));
  }

  /** The server holds all calls until a login. A resume includes one, and calls `auth` again with back-off. */
  #couldNotAnswer(error: unknown, { link }: Session): void {
    if (this.#endpoint.finished) return;
    this.#endpoint.report(error);
    link.interrupt("auth failed when the server asked for a login");
  }

  /** A draining server would otherwise cut off the calls that it is finishing. */
  async #answerRetired(session: Session): Promise<void> {
    this.#transmit(session, withValue([LOGIN], await this.#credentials()));
  }

  #transmit(session: Session, message: Token[]): void {
    if (session.retired && this.#unanswered.has(session)) return;
    this.#unanswered.add(session);
    session.link.sendControl(message);
  }

  #begin(): Promise<void> {
    if (this.#pending) return this.#pending.promise;
    const { promise } = (this.#pending = outstanding());
    if (this.#endpoint.state === "closed") this.closed(undefined);
    else if (this.#endpoint.session.link.connected) void this.#send();
    return promise;
  }

  #end(): Outstanding | undefined {
    const pending = this.#pending;
    this.#pending = undefined;
    this.#tries++;
    return pending;
  }

  async #send(): Promise<void> {
    const own = ++this.#tries;
    try {
      if (!this.#serverTakesLogins) {
        throw new RMIConfigurationError("The peer is too old for reauthenticate(), or is not a server");
      }
      const message = withValue([LOGIN], await this.#credentials());
      if (own === this.#tries) this.#transmit(this.#endpoint.session, message);
    } catch (error) {
      if (own === this.#tries) this.#end()!.reject(error);
    }
  }
}
