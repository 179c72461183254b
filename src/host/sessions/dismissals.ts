/** Past this, the oldest is forgotten. */
const MAX_DISMISSED = 10_000;

/** Sessions that the program closed, with its reason. A client whose socket was broken hears of it when it resumes. */
export class Dismissals {
  readonly #reasons = new Map<unknown, string | undefined>();

  add(session: unknown, reason: string | undefined): void {
    if (this.#reasons.set(session, reason ?? this.#reasons.get(session)).size <= MAX_DISMISSED) return;
    const [oldest] = this.#reasons.keys();
    this.#reasons.delete(oldest);
  }

  has(session: unknown): boolean {
    return this.#reasons.has(session);
  }

  /** What to tell a client that comes back to that session. */
  endingOf(session: unknown): { retry: false; reason: string | undefined } {
    return { retry: false, reason: this.#reasons.get(session) };
  }
}
