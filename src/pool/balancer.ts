// Chooses a member for each call, and another when the first could not take it.
import { isTemporaryLimit, type RoutedCall } from "../addons.js";
import { currentContext, inContext } from "../base/async-context.js";
import { handled, isFailure } from "../base/errors.js";
import { limitError } from "../base/limits.js";
import { after } from "../base/timers.js";
import { RMICallForbiddenError, RMIError, RMIIOFailureError, RMIResourceUnavailableError } from "../common.js";
import type { Member } from "./member.js";

/** A call that ends its server each time must not end them all for ever. */
const MAX_ATTEMPTS = 10;

export interface BalancerHost {
  readonly members: readonly Member[];
  readonly isClosed: boolean;
  /** The latest error of any member, or of the lookup of addresses. */
  readonly lastError: unknown;
  /** Asks all members that are down to connect now. */
  hurry(): void;
}

export interface BalancerSettings {
  readonly holdCalls: number;
  readonly maxPendingCalls: number;
  readonly maxBufferedBytes: number;
}

function isLoss(error: unknown): boolean {
  return error instanceof RMIIOFailureError || error instanceof RMIResourceUnavailableError;
}

/** Whether another member might take a call that one has refused so. During a deploy, some may lack a new method. */
function isLocalRefusal(error: unknown): boolean {
  return isTemporaryLimit(error) || error instanceof RMICallForbiddenError;
}

export class Balancer {
  readonly #host: BalancerHost;
  readonly #settings: BalancerSettings;
  /** The calls that wait for a healthy member, oldest first. Each function sends its call on. */
  readonly #held = new Set<() => void>();
  #heldBytes = 0;
  /** Where the next search starts, so that members with equal loads take turns. */
  #next = 0;

  constructor(host: BalancerHost, settings: BalancerSettings) {
    this.#host = host;
    this.#settings = settings;
  }

  /** `tried` has the member of each earlier attempt. */
  send(call: RoutedCall, tried: Member[] = []): Promise<unknown> | undefined {
    const member = this.#choose(call, tried) ?? this.#choose(call, []);
    if (!member) return this.#hold(call, tried);
    const signal = call.isIdempotent ? member.signal : undefined;
    const result = call.sendTo(member.connection!, signal);
    if (!result) return undefined;
    member.callsInFlight++;
    return result.then(
      (value) => (member.callsInFlight--, value),
      (error: unknown) => {
        member.callsInFlight--;
        return this.#move(call, [...tried, member], error, signal?.aborted === true && error === signal.reason);
      },
    );
  }

  /** A member has become healthy, or the pool has closed. */
  sendHeld(): void {
    for (const resume of Array.from(this.#held)) resume();
  }

  #choose(call: RoutedCall, excluded: readonly Member[]): Member | undefined {
    const { members } = this.#host;
    let best: Member | undefined;
    for (let step = 0; step < members.length; step++) {
      const member = members[(this.#next + step) % members.length];
      if (!member.healthy || excluded.includes(member)) continue;
      // Any other member would reach that argument only through this process.
      if (call.hasProxyOf(member.connection!)) return member;
      if (!best || member.callsInFlight < best.callsInFlight) best = member;
    }
    if (best) this.#next = members.indexOf(best) + 1;
    return best;
  }

  #move(call: RoutedCall, tried: Member[], error: unknown, wasGivenUp: boolean): unknown {
    // Only the library's own failures tell what happened to this call. A method can throw the same classes.
    const failure = wasGivenUp ? call.failure(error) : isFailure(error) ? error : undefined;
    if (!failure) throw error;
    const didNotRun = !wasGivenUp && failure.outcome === "not-run";
    call.mayHaveRun ||= !didNotRun;
    const isWorthIt = isLoss(failure) ? didNotRun || call.isIdempotent : didNotRun && isLocalRefusal(failure);
    const hasChance = (isLoss(failure) && !tried.at(-1)!.healthy) || this.#choose(call, tried) !== undefined;
    if (isWorthIt && hasChance && call.canRepeat && tried.length < MAX_ATTEMPTS) return this.send(call, tried);
    throw withTrueOutcome(call, failure);
  }

  #hold(call: RoutedCall, tried: Member[]): Promise<unknown> {
    const host = this.#host;
    const { holdCalls, maxPendingCalls, maxBufferedBytes } = this.#settings;
    const fail = (cause: unknown): Promise<never> =>
      handled(Promise.reject(withTrueOutcome(call, call.failure(cause))));
    const noMember = (text: string): RMIError => new RMIIOFailureError(text, { cause: host.lastError });
    if (host.isClosed) return fail(new RMIResourceUnavailableError("the pool is closed"));
    if (holdCalls === 0) return fail(noMember("no member of the pool is healthy"));
    if (this.#held.size >= maxPendingCalls)
      return fail(limitError("maxPendingCalls", this.#held.size + 1, maxPendingCalls));
    if (this.#heldBytes >= maxBufferedBytes)
      return fail(limitError("maxBufferedBytes", this.#heldBytes, maxBufferedBytes));

    if (this.#held.size === 0) host.hurry();
    // The call must go on in its caller's context, where its interceptors and `inheritDeadline` look.
    const context = currentContext();
    const resume = (): void => call.resume(() => inContext(context, () => this.send(call, tried)));
    const expired = noMember.bind(
      undefined,
      `no member of the pool was healthy within ${holdCalls} ms (reconnect.holdCalls)`,
    );
    const timer = after(holdCalls, () => call.fail(call.failure(expired())));
    this.#held.add(resume);
    const result = call.wait(() => {
      clearTimeout(timer);
      this.#held.delete(resume);
      this.#heldBytes -= call.size;
    });
    this.#heldBytes += call.size;
    return result.catch((error: unknown) => Promise.reject(isFailure(error) ? withTrueOutcome(call, error) : error));
  }
}

/** That the last attempt did not run says nothing of the earlier ones. */
function withTrueOutcome(call: RoutedCall, failure: RMIError): RMIError {
  if (call.mayHaveRun && failure.outcome === "not-run") failure.outcome = "unknown";
  return failure;
}
