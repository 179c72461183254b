import { RMITimeoutError, expectOfPeer, type RMIError } from "../../base/errors.js";
import { after, type Timer } from "../../base/timers.js";
import type { Endpoint } from "../../connection/endpoint.js";
import { outstanding } from "../../connection/login.js";
import { ASK_LOGIN, LOGGED_IN } from "../../link/protocol.js";
import { temporary } from "../admission/refusals.js";

/** What a later login needs of its session and its server. */
export interface LoginHost {
  readonly endpoint: Endpoint;
  readonly resumeWindow: number;
  /** Whether the client can log in within a session. A released one cannot. */
  readonly takesLogins: boolean;
  /** Milliseconds that a login may take. */
  readonly loginTimeout: number;
  /** Gives the identity, or throws. */
  checkLogin(credentials: unknown): Promise<unknown>;
  loggedIn(identity: unknown): void;
  /** Ends the session. */
  refuse(cause: unknown): void;
}

/** One login within a session, from when either end starts it. The client's calls wait until it has passed. */
export class Reauthentication {
  readonly #host: LoginHost;
  readonly #verdict = outstanding();
  readonly #deadline: Timer;
  #checking = false;
  #over = false;

  constructor(host: LoginHost) {
    this.#host = host;
    this.#deadline = after(host.loginTimeout, () => {
      // Without a wire nothing is served, and only a resume can bring one, which logs in too.
      if (!host.endpoint.session.link.connected) return;
      const error = new RMITimeoutError(`the login took longer than connectionTimeout (${host.loginTimeout} ms)`);
      host.refuse(temporary(error));
    });
  }

  get promise(): Promise<void> {
    return this.#verdict.promise;
  }

  /** A released client asks its `auth` only when it dials, so it is made to. */
  ask(): void {
    const { endpoint, takesLogins, resumeWindow } = this.#host;
    const { link } = endpoint.session;
    if (takesLogins) link.sendControl([ASK_LOGIN]);
    else if (resumeWindow > 0) link.interrupt("the client must log in again");
    else this.#host.refuse(temporary(new Error("the client is too old to log in again within a session")));
  }

  check(credentials: unknown): void {
    const host = this.#host;
    expectOfPeer(!this.#checking, "login: it did not wait for the answer");
    this.#checking = true;
    host
      .checkLogin(credentials)
      .then((identity) => {
        if (this.#over) return;
        host.loggedIn(identity);
        host.endpoint.session.link.sendControl([LOGGED_IN]);
      })
      .catch((cause: unknown) => this.#over || host.refuse(cause));
  }

  /** With an error if the client has not passed. */
  end(error?: RMIError): void {
    this.#over = true;
    clearTimeout(this.#deadline);
    if (error) this.#verdict.reject(error);
    else this.#verdict.resolve();
  }
}
