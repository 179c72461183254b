// A client on its way in.
import type { AsyncContext } from "../../base/async-context.js";
import type { Timer } from "../../base/timers.js";
import type { Greeting } from "../../link/handshake.js";
import type { Ending, Wire } from "../../link/wire.js";
import type { Client, ServerSettings } from "../sessions/client.js";
import type { Fingerprint } from "../sessions/guesses.js";
import type { Gate, Tenant } from "../capacity/inbound-throttle.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";

/** How far a handshake has come: waiting for the HELLO, in the first checks, in `authenticate`, or past it. */
export type Stage = "hello" | "checks" | "login" | "setup";

/** @internal What sets one client's way in apart from a plain socket's. */
export interface Door {
  /** In workerd. */
  readonly home?: WorkerRequest | undefined;
  /** That of the request, if all the client's calls belong to it. */
  readonly asyncContext?: AsyncContext | undefined;
  /** Whether the client has only the login that it came with, and ends its session by itself. */
  readonly logsInOnce?: boolean | undefined;
  /** The client's greeting, without what cannot be had this way. */
  narrow?: ((greeting: Greeting) => Greeting) | undefined;
  /** The server's greeting, without what is of no use this way. */
  trim?(greeting: Greeting): Greeting;
  adjust?(settings: ServerSettings): ServerSettings;
  /** Before the first message. The tenant becomes that of the session. */
  opened?(tenant: Tenant): void;
  /** Every hook has passed. */
  admitted?(client: Client): void;
  refused?(cause: unknown, ending: Ending, stage: Stage): void;
}

/** @internal A handshake under way. It has an account of its own, which becomes that of a new session. */
export interface Admission extends Tenant {
  readonly wire: Wire;
  readonly timer: Timer;
  gate: Gate;
  address?: string | undefined;
  /** Absent if the client cannot resume a session or log in again. */
  fingerprint?: Fingerprint;
  /** Once it has a session, until that is set up. */
  client?: Client;
  /** In the setup, what goes wrong is the server's fault, so the client may dial again. */
  stage: Stage;
  readonly door: Door | undefined;
}
