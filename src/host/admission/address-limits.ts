import { RMIConfigurationError } from "../../base/errors.js";
import { limitError, type Limits } from "../../base/limits.js";
import { warnOnce } from "../errors/log.js";
import type { AcceptOptions, RuntimeAdapter } from "../options.js";
import { addressGroup, lastForwarded } from "./addresses.js";
import { addressRefusal, ownRefusal } from "./refusals.js";

const MINUTE = 60_000;
/** The most addresses whose failed logins are remembered. Past this, the oldest is forgotten. */
const MAX_REMEMBERED = 100_000;

type Address = string | undefined;
type LimitName = "maxConnectionsPerAddress" | "maxHandshakesPerAddress" | "maxRefusalsPerAddress";

interface Counter {
  readonly name: LimitName;
  readonly limit: number;
  countOf(address: string): number;
}

/** @internal How many handshakes or sessions each address has. */
export class OpenCounter implements Counter {
  readonly #counts = new Map<string, number>();

  constructor(
    readonly name: LimitName,
    readonly limit = Infinity,
  ) {}

  countOf(address: string): number {
    return this.#counts.get(address) ?? 0;
  }

  add(address: Address, change: 1 | -1): void {
    if (address === undefined || this.limit === Infinity) return;
    const count = this.countOf(address) + change;
    if (count > 0) this.#counts.set(address, count);
    else this.#counts.delete(address);
  }
}

/** A leaky bucket of failed logins for each address. It drains by `limit` logins in a minute. */
class FailedLogins implements Counter {
  readonly name = "maxRefusalsPerAddress";
  /** When each bucket will be empty. The address whose last failure is oldest comes first. */
  readonly #emptyAt = new Map<string, number>();

  constructor(readonly limit = Infinity) {}

  countOf(address: string): number {
    const left = (this.#emptyAt.get(address) ?? 0) - performance.now();
    return left > 0 ? Math.ceil((left / MINUTE) * this.limit) : 0;
  }

  /**
   * Returns when the bucket will have drained. Handshakes that fail together block the address for a minute at most.
   * A session's guess is checked even at a blocked address, so it must be paid for in full.
   */
  add(address: Address, isInSession = false): number {
    const now = performance.now();
    if (address === undefined || this.limit === Infinity) return now;
    const step = MINUTE / Math.max(1, this.limit);
    const earlier = Math.max(now, this.#emptyAt.get(address) ?? 0);
    const emptyAt = Math.min(earlier + step, isInSession ? Infinity : Math.max(earlier, now + 2 * MINUTE - step));
    this.#emptyAt.delete(address);
    this.#emptyAt.set(address, emptyAt);
    for (const [oldest, time] of this.#emptyAt) {
      if (time > now && this.#emptyAt.size <= MAX_REMEMBERED) break;
      this.#emptyAt.delete(oldest);
    }
    return emptyAt;
  }
}

/** @internal A server's limits for each client address. Clients whose address is unknown are not counted. */
export class AddressLimits<Request> {
  readonly handshakes: OpenCounter;
  readonly sessions: OpenCounter;
  readonly failedLogins: FailedLogins;
  readonly #options: AcceptOptions<Request>;
  readonly #runtime: RuntimeAdapter<Request>;
  readonly #warn = warnOnce();

  constructor(options: AcceptOptions<Request>, limits: Limits, runtime: RuntimeAdapter<Request>) {
    this.handshakes = new OpenCounter("maxHandshakesPerAddress", limits.maxHandshakesPerAddress);
    this.sessions = new OpenCounter("maxConnectionsPerAddress", limits.maxConnectionsPerAddress);
    this.failedLogins = new FailedLogins(limits.maxRefusalsPerAddress);
    this.#options = options;
    this.#runtime = runtime;
  }

  /** The key under which the request's client is counted. */
  addressOf(request: Request): Address {
    const given: unknown = this.#options.clientAddress?.(request) ?? this.#runtime.addressOf?.(request);
    if (given === undefined) return undefined;
    const text = Array.isArray(given) ? given.join() : given;
    if (typeof text !== "string") {
      throw ownRefusal(
        new RMIConfigurationError("clientAddress must return a string or undefined, and cannot be async"),
      );
    }
    const forwarded = lastForwarded(text);
    if (forwarded && text.includes(",")) {
      this.#warn(
        "clientAddress returned a list of addresses. The last one is used, because a client can forge the others. " +
          "Behind more than one proxy, return the entry that your outermost proxy added.",
      );
    }
    return addressGroup(forwarded ?? text);
  }

  /** Throws if the address has reached the counter's limit. */
  check(counter: Counter, address: Address, request: Request): void {
    if (address === undefined) return;
    const count = counter.countOf(address);
    if (count < counter.limit) return;
    if (!this.#options.clientAddress && this.#runtime.isProxied?.(request)) {
      this.#warn(
        `An address has reached limits.${counter.name}. All the clients behind a proxy have the proxy's address, ` +
          "unless the server has the clientAddress option.",
      );
    }
    throw addressRefusal(limitError(counter.name, count + 1, counter.limit));
  }
}
