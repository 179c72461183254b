// Runs the program's hooks, and turns their results into refusals. Every hook can also refuse by throwing.
import { RMIShutdownRequestDeniedError } from "../../base/errors.js";
import type { Greeting } from "../../link/handshake.js";
import type { ServerErrors } from "../errors/error-policy.js";
import type { AcceptOptions } from "../options.js";
import { publicMessage, reasonOf, refusalByResult } from "./refusals.js";

export async function validateSocket<Request>(options: AcceptOptions<Request>, request: Request): Promise<void> {
  if ((await options.validateSocket?.(request)) !== false || !options.strictHooks) return;
  throw refusalByResult("validateSocket did not accept the request", "forbidden");
}

/** Returns the client's identity. With `strictHooks`, there must be one. */
export async function authenticate<Request>(
  options: AcceptOptions<Request>,
  credentials: unknown,
  request: Request,
  earlierIdentity: unknown,
): Promise<unknown> {
  if (!options.authenticate) return undefined;
  const identity = await options.authenticate(credentials, request, earlierIdentity);
  if (!options.strictHooks || (identity !== false && identity !== null && identity !== undefined)) return identity;
  throw refusalByResult("authenticate did not accept the credentials", "unauthenticated");
}

/** Throws unless the request for a ping or a shutdown is granted. */
export async function checkRequest<Request>(
  options: AcceptOptions<Request>,
  errors: ServerErrors,
  { intent, credentials }: Greeting,
  request: Request,
): Promise<void> {
  // A hook that refuses by throwing returns `undefined` to agree. Any other falsy result is a test that failed.
  const agrees = (verdict: unknown): boolean =>
    options.strictHooks ? verdict === true : verdict === undefined || Boolean(verdict);
  if (intent !== "shutdown") {
    const isPing = intent === "ping";
    if (isPing && (!options.validatePingRequest || agrees(await options.validatePingRequest(credentials, request))))
      return;
    throw Object.assign(new Error("it does not answer that request"), options.maskErrors && { code: "forbidden" });
  }
  let why = "its validateShutdownRequest hook must allow that";
  let reason: string | undefined;
  try {
    if (options.validateShutdownRequest && agrees(await options.validateShutdownRequest(credentials, request))) return;
  } catch (error) {
    why = publicMessage(error, errors);
    reason = reasonOf(error);
  }
  throw Object.assign(
    new RMIShutdownRequestDeniedError(`The server refused to shut down: ${why}`),
    reason && { reason },
  );
}
