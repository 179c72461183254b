// Chooses a member for each call, and another when the first could not take it.
import { isTemporaryLimit, type RoutedCall } from "../addons.js";
import { abortReason } from "../base/abort.js";
import { currentContext, inContext } from "../base/async-context.js";
import { handled, isFailure } from "../base/errors.js";
import { limitError } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { RMICallForbiddenError, RMIIOFailureError, RMIResourceUnavailableError } from "../common.js";
import type { Member } from "./member.js";
import { Rotation } from "./rotation.js";

/** A call that crashes its server each time must not do so for ever. */
const MAX_ATTEMPTS = 10;
/** Milliseconds between two checks for capacity. No event tells when a member's rate limit allows another call. */
const POLL_INTERVAL = 15;
const NONE: readonly Member[] = [];

export interface BalancerHost {
  readonly members: readonly Member[];
  /** Whether some member is healthy. */
  readonly isUp: boolean;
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

type Result = Promise<unknown> | undefined;

function isLoss(error: unknown): boolean {
  return error instanceof RMIIOFailureError || error instanceof RMIResourceUnavailableError;
}

/** Whether another member might take a call that one has refused so. During a deploy, some may lack a new method. */
function isLocalRefusal(error: unknown): boolean {
  return isTemporaryLimit(error) || error instanceof RMICallForbiddenError;
}

/** That the last attempt did not run says nothing of the earlier ones. A signal's reason is the program's own. */
function rethrow(call: RoutedCall, error: unknown): never {
  const isOwn = isFailure(error) && !(call.signal?.aborted && error === abortReason(call.signal));
  if (isOwn && call.mayHaveRun && error.outcome === "not-run") error.outcome = "unknown";
  throw error;
}

export class Balancer {
  readonly #host: BalancerHost;
  readonly #settings: BalancerSettings;
  /** The calls that wait for a member, oldest first, each with the function that sends it on. */
  readonly #held = new Map<RoutedCall, (member: Member) => void>();
  #heldBytes = 0;
  #poll: Timer | undefined;
  /** The idempotent calls that are in flight, and where. */
  readonly #movable = new Map<RoutedCall, Member>();
  /** Those that have left a silent member once. */
  readonly #movedForSilence = new WeakSet<RoutedCall>();
  readonly #rotation = new Rotation();

  constructor(host: BalancerHost, settings: BalancerSettings) {
    this.#host = host;
    this.#settings = settings;
  }

  send(call: RoutedCall): Result {
    // Any other member would get a proxy that leads back through this process, in place of the object itself.
    const owner = call.ownerAmong(this.#host.members);
    if (owner) return this.#follow(call, owner, call.sendTo(owner.connection!));
    return this.#held.size > 0 ? this.#hold(call, NONE) : this.#route(call, NONE);
  }

  /** Sends the held calls for which some member has capacity, or fails them all if the pool has closed. */
  sendHeld(): void {
    clearTimeout(this.#poll);
    for (const [call, resume] of this.#held) {
      const member = this.#choose(NONE, call);
      if (member) resume(member);
      else if (this.#host.isClosed) call.fail(call.notSent(new RMIResourceUnavailableError("the pool is closed")));
      else break;
    }
    if (this.#held.size > 0 && this.#host.isUp) this.#poll = after(POLL_INTERVAL, () => this.sendHeld());
  }

  /** Makes the idempotent calls whose replies may never come go to a healthy member. */
  moveStuckCalls(): void {
    for (const [call, member] of this.#movable) {
      if (!call.canRepeat) continue;
      if (call.isCutOff) call.abandon(new RMIIOFailureError(`the connection to ${member.address} broke`));
      // The call itself may be what blocks the member. If it moved each time, it would block them all and never finish.
      else if (member.isSilent && !this.#movedForSilence.has(call)) {
        this.#movedForSilence.add(call);
        call.abandon(new RMIIOFailureError(`${member.address} has stopped answering`));
      }
    }
  }

  /** `tried` has the member of each earlier attempt. */
  #route(call: RoutedCall, tried: readonly Member[]): Result {
    const member = this.#choose(tried) ?? this.#choose(NONE);
    return member ? this.#follow(call, member, call.sendTo(member.connection!), tried) : this.#hold(call, tried);
  }

  /** Counts an attempt until it ends. Without `tried`, the call cannot move. */
  #follow(call: RoutedCall, member: Member, result: Result, tried?: readonly Member[]): Result {
    if (!result) return undefined;
    const isMovable = tried && call.isIdempotent;
    const ended = (value?: unknown): unknown => {
      member.callsInFlight--;
      if (isMovable) this.#movable.delete(call);
      return value;
    };
    member.callsInFlight++;
    if (isMovable) this.#movable.set(call, member);
    return result.then(ended, (error: unknown) => {
      ended();
      if (!tried) throw error;
      return this.#move(call, [...tried, member], error);
    });
  }

  /** The healthy member with the fewest calls in flight. With `held`, it must have capacity for that call. */
  #choose(excluded: readonly Member[], held?: RoutedCall): Member | undefined {
    const { members } = this.#host;
    const { start } = this.#rotation;
    let best: Member | undefined;
    let chosen = 0;
    for (let step = 0; step < members.length; step++) {
      const index = (start + step) % members.length;
      const member = members[index];
      if (!member.healthy || (best && member.callsInFlight >= best.callsInFlight)) continue;
      if (excluded.includes(member) || (held && !held.fitsIn(member.connection!))) continue;
      best = member;
      chosen = index;
    }
    if (best) this.#rotation.chose(chosen);
    return best;
  }

  #move(call: RoutedCall, tried: readonly Member[], error: unknown): Result {
    // Only the library's own failures tell what happened to a call. A method can throw the same classes.
    if (!isFailure(error) || call.signal?.aborted) return rethrow(call, error);
    // An interceptor may throw the failure of some other call, after this one has run.
    const didNotRun = error.outcome === "not-run" && !call.wasDelivered;
    const isWorthIt = isLoss(error) ? didNotRun || call.isIdempotent : didNotRun && isLocalRefusal(error);
    const hasChance =
      (isLoss(error) && (call.isCutOff || !tried.at(-1)!.healthy)) ||
      this.#host.members.some((member) => member.healthy && !tried.includes(member));
    if (!isWorthIt || !hasChance || !call.canRepeat || tried.length >= MAX_ATTEMPTS) return rethrow(call, error);
    call.mayHaveRun ||= !didNotRun;
    return this.#route(call, tried);
  }

  /** Why no call can wait for a member now, if so. */
  #refusal(): Error | undefined {
    const { isClosed, lastError: cause } = this.#host;
    const { holdCalls, maxPendingCalls, maxBufferedBytes } = this.#settings;
    if (isClosed) return new RMIResourceUnavailableError("the pool is closed");
    if (holdCalls === 0) return new RMIIOFailureError("no member of the pool is healthy", { cause });
    if (this.#held.size >= maxPendingCalls) return limitError("maxPendingCalls", this.#held.size + 1, maxPendingCalls);
    if (this.#heldBytes >= maxBufferedBytes) return limitError("maxBufferedBytes", this.#heldBytes, maxBufferedBytes);
    return undefined;
  }

  #hold(call: RoutedCall, tried: readonly Member[]): Promise<unknown> {
    const host = this.#host;
    const { holdCalls } = this.#settings;
    const refusal = this.#refusal();
    if (refusal) {
      const failure = call.notSent(refusal);
      return handled(Promise.reject(call.signal?.aborted ? abortReason(call.signal) : failure));
    }

    if (this.#held.size === 0) host.hurry();
    // The call must go on in its caller's context, which its interceptors may read.
    const context = currentContext();
    const send = (member: Member): Result => this.#follow(call, member, call.sendPaced(member.connection!), tried);
    this.#held.set(call, (member) => call.resume(() => inContext(context, () => send(member))));
    const expire = (): void => {
      // A call that only waits for capacity does not expire.
      if (host.isUp) return void (timer = after(holdCalls, expire));
      const text = `no member of the pool was healthy within ${holdCalls} ms (reconnect.holdCalls)`;
      call.fail(call.notSent(new RMIIOFailureError(text, { cause: host.lastError })));
    };
    let timer = after(holdCalls, expire);
    const result = call.wait(() => {
      clearTimeout(timer);
      this.#held.delete(call);
      this.#heldBytes -= call.size;
    });
    this.#heldBytes += call.size;
    return result.catch((error: unknown) => rethrow(call, error));
  }
}
