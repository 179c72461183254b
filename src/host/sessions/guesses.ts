import { withValue } from "../../link/handshake.js";

const MINUTE = 60_000;
const PRIME = 2 ** 31 - 1;

let base: number | undefined;

/** A polynomial hash in a secret base, so a client cannot choose values that collide. */
function hash(value: unknown): number {
  base ??= 2 ** 20 + Math.floor(Math.random() * 2 ** 21);
  try {
    const text = JSON.stringify(withValue([], value));
    let result = 1;
    for (let index = 0; index < text.length; index++) result = (result * base + text.charCodeAt(index)) % PRIME;
    return result;
  } catch {
    // NaN equals no other hash.
    return NaN;
  }
}

/** Hashes of what a client presents in a login. The credentials themselves are not kept, since they may be a password. */
export interface Fingerprint {
  readonly credentials: number;
  /** Of the URL and the headers, which may hold a token or a cookie. Absent in a login on the same socket. */
  readonly request: number | undefined;
}

/** Call it before the hooks, which may change the credentials. */
export function fingerprint(credentials: unknown, request?: readonly unknown[]): Fingerprint {
  return { credentials: hash(credentials), request: request && hash(request) };
}

/** Tells the failed logins of one session that are guesses from those that ordinary expiry causes. */
export class Guesses {
  /** The fingerprint of the last login that passed. */
  #credentials = NaN;
  #request = NaN;
  /** Until when each of the last two guesses counts. */
  #lastUntil = 0;
  #earlierUntil = 0;

  /** Whether at most one still counts. */
  get areFew(): boolean {
    return performance.now() > this.#earlierUntil;
  }

  passed({ credentials, request = this.#request }: Fingerprint): void {
    this.#credentials = credentials;
    this.#request = request;
  }

  /** What passed last time is no guess: if it fails now, it has expired. */
  isGuess(login: Fingerprint | undefined): boolean {
    return login?.credentials !== this.#credentials || (login.request ?? this.#request) !== this.#request;
  }

  /** A guess counts for a minute, or until its address has paid for it if that is later. */
  add(paidAt: number): void {
    this.#earlierUntil = this.#lastUntil;
    this.#lastUntil = Math.max(paidAt, performance.now() + MINUTE);
  }
}
