import type { Session } from "../session/session.js";

/** Fetches again, in a new session, what the program held in a lost one. The connection opens when all are done. */
export interface Restorer {
  /** Whether some proxy waits for it. */
  readonly busy: boolean;
  /** The session is lost, or is only finishing its calls. */
  lost(): void;
  /** Never rejects. */
  restore(session: Session): Promise<unknown> | undefined;
  /** What a gateway relays has been lost, though this session goes on. Returns whether a new one would get it back. */
  wantsNewSession?(): boolean;
  closed?(): void;
}

/** Whether things can be restored in it, and calls sent. */
export function isUsable(session: Session): boolean {
  return session.peerReady && !session.over;
}

/** The restorers of one connection. The first of them creates this, so a bundle without any leaves it out. */
export class Restorers extends Set<Restorer> {
  some(test: (restorer: Restorer) => unknown): boolean {
    for (const restorer of this) if (test(restorer)) return true;
    return false;
  }

  lost(): void {
    for (const restorer of this) restorer.lost();
  }

  restore(session: Session): Promise<unknown> {
    const restored = Array.from(this, (restorer) => restorer.restore(session));
    return Promise.all(restored.filter((pending) => pending !== undefined));
  }

  closed(): void {
    for (const restorer of this) restorer.closed?.();
  }
}
