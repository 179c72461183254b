import type { Greeting } from "../../link/handshake.js";
import type { Ending } from "../../link/wire.js";
import type { Tenant } from "../capacity/inbound-throttle.js";
import type { WorkerRequest } from "../runtimes/worker-request.js";
import type { Client, ServerSettings, SessionTraits } from "../sessions/client.js";

/** How far a handshake has come: waiting for the HELLO, in the first checks, in `authenticate`, or past it. */
export type Stage = "hello" | "checks" | "login" | "setup";

/** @internal How the admission of a client differs from that of a plain socket, as for an HTTP request or in workerd. */
export interface AdmissionHooks extends SessionTraits {
  /** In workerd, the request within which all the client's work must run. */
  readonly home?: WorkerRequest | undefined;
  /** Removes from the client's greeting what this transport cannot offer. */
  narrow?: ((greeting: Greeting) => Greeting) | undefined;
  /** Whether the client has sent all its calls already. The server's limits and features are then of no use to it. */
  readonly hasSentCalls?: boolean;
  /** Returns the settings for this client's session. */
  adjust?(settings: ServerSettings): ServerSettings;
  /** Called before the first message, with the tenant that the session will take over. */
  opened?(tenant: Tenant): void;
  /** Called when all the program's hooks have passed. */
  admitted?(client: Client): void;
  refused?(cause: unknown, ending: Ending, stage: Stage): void;
}
