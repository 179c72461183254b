import { RMIError, type RMIConnection } from "farcall";

/**
 * Subscribes now, and again whenever a new session replaces a lost one: a restarted server knows no listeners.
 * A broken socket alone needs none of this, since the session resumes with all that it holds.
 */
export function inEachSession(connection: RMIConnection, subscribe: () => Promise<unknown>): void {
  const attempt = (): void =>
    void subscribe().catch((error: unknown) => {
      // If this session is lost as well, the next one brings the next attempt.
      if (!(error instanceof RMIError) || connection.state === "open") reportError(error);
    });
  connection.on("session", attempt);
  attempt();
}
