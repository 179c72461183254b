import type { RMIError } from "../../base/errors.js";
import { limitError, type Limits } from "../../base/limits.js";

const MINUTE = 60_000;
/** Past this, the oldest is forgotten. */
const MAX_REMEMBERED = 100_000;

/** One IPv4 address, or one IPv6 /64, which is the least that a subscriber gets. Other text stands for itself. */
export function addressGroup(address: string): string {
  const text = address.trim().slice(0, 100).toLowerCase();
  const v4 = /^(?:::ffff:)?(\d+(?:\.\d+){3})(?::\d+)?$/.exec(text)?.[1];
  const bare = text.replace(/^\[|\](:\d+)?$/g, "").replace(/%.*/, "");
  if (v4 || !URL.canParse(`http://[${bare}]`)) return v4 ?? text;
  // The parser gives the shortest form, in hexadecimal throughout.
  const [head, tail = []] = new URL(`http://[${bare}]`).hostname
    .slice(1, -1)
    .split("::")
    .map((part) => (part ? part.split(":") : []));
  const groups = [...head, ...new Array<string>(8 - head.length - tail.length).fill("0"), ...tail];
  const isMapped = groups.slice(0, 6).join() === "0,0,0,0,0,ffff";
  return groups.slice(0, isMapped ? 8 : 4).join(":");
}

/** How many of something each address has, up to a limit. Those without an address are not counted. */
export class AddressCount {
  readonly #name: "maxConnectionsPerAddress" | "maxHandshakesPerAddress";
  readonly #limit: number;
  readonly #counts = new Map<string, number>();

  constructor(name: "maxConnectionsPerAddress" | "maxHandshakesPerAddress", limits: Limits) {
    this.#name = name;
    this.#limit = limits[name] ?? Infinity;
  }

  /** Why it may not have one more, if so. */
  refusal(address: string | undefined): RMIError | undefined {
    const count = this.#counts.get(address!) ?? 0;
    return address !== undefined && count >= this.#limit ? limitError(this.#name, count + 1, this.#limit) : undefined;
  }

  add(address: string | undefined, change: 1 | -1): void {
    if (address === undefined || this.#limit === Infinity) return;
    const count = (this.#counts.get(address) ?? 0) + change;
    if (count > 0) this.#counts.set(address, count);
    else this.#counts.delete(address);
  }
}

/** The logins that were refused to each address. They are forgiven at the rate of the limit. */
export class RefusedLogins {
  readonly #limit: number;
  /** When each will have been forgiven all. The one that was refused longest ago comes first. */
  readonly #clearAt = new Map<string, number>();

  constructor(limits: Limits) {
    this.#limit = limits.maxRefusalsPerAddress ?? Infinity;
  }

  refusal(address: string | undefined): RMIError | undefined {
    const count = Math.ceil((((this.#clearAt.get(address!) ?? 0) - performance.now()) / MINUTE) * this.#limit);
    return count >= this.#limit ? limitError("maxRefusalsPerAddress", count + 1, this.#limit) : undefined;
  }

  add(address: string | undefined): void {
    if (address === undefined || this.#limit === Infinity) return;
    const now = performance.now();
    const clearAt = Math.max(now, this.#clearAt.get(address) ?? 0) + MINUTE / Math.max(1, this.#limit);
    this.#clearAt.delete(address);
    this.#clearAt.set(address, clearAt);
    for (const [oldest, time] of this.#clearAt) {
      if (time > now && this.#clearAt.size <= MAX_REMEMBERED) break;
      this.#clearAt.delete(oldest);
    }
  }
}
