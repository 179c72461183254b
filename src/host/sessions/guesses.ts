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
  /** When the last two guesses were made. */
  #lastAt = -Infinity;
  #earlierAt = -Infinity;

  /** Whether there has been at most one in the last minute. */
  get areFew(): boolean {
    return performance.now() - this.#earlierAt > MINUTE;
  }

  passed({ credentials, request = this.#request }: Fingerprint): void {
    this.#credentials = credentials;
    this.#request = request;
  }

  /** Returns whether the login was a guess. What passed last time is none: if it fails now, it has expired. */
  failed(login: Fingerprint | undefined): boolean {
    if (login?.credentials === this.#credentials && (login.request ?? this.#request) === this.#request) return false;
    this.#earlierAt = this.#lastAt;
    this.#lastAt = performance.now();
    return true;
  }
}
