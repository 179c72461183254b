import type { RMIError } from "../base/errors.js";
import { CALLS, type Purpose } from "../base/ledger.js";
import { boundError } from "../base/limits.js";
import type { SessionContext } from "./feature.js";

/** Returns the refusal, if the calls that wait or run hold more than that many times maxBufferedBytes. */
export function overweight(
  { account, limits }: SessionContext,
  times: number,
  purpose: Purpose = CALLS,
): RMIError | undefined {
  const held = account.held(purpose);
  const most = times * limits.maxBufferedBytes;
  if (held <= most) return undefined;
  return boundError(`${times} times limits.maxBufferedBytes, for the arguments of running calls,`, held, most);
}
