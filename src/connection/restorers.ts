import type { RestorePort, Restorer } from "../calls/seams.js";
import type { Session } from "../session/session.js";

/** Whether things can be restored in it, and calls sent. */
export function isUsable(session: Session): boolean {
  return session.peerReady && !session.over;
}

/** Those of one connection. The first of them brings this along, so the core does without it. */
export class Restorers extends Set<Restorer> {
  some(test: (restorer: Restorer) => unknown): boolean {
    for (const restorer of this) if (test(restorer)) return true;
    return false;
  }

  lost(): void {
    for (const restorer of this) restorer.lost();
  }

  restore(session: RestorePort): Promise<unknown> {
    const restored = Array.from(this, (restorer) => restorer.restore(session));
    return Promise.all(restored.filter((pending) => pending !== undefined));
  }

  closed(): void {
    for (const restorer of this) restorer.closed?.();
  }
}
