import { endpointOf } from "../../connection/endpoint.js";
import { STALE } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import type { ScopeHost } from "../../objects/references.js";
import type { Session } from "../../session/session.js";

/** In a gateway, the sessions to other servers with which one client has exchanged references. */
export class Upstreams {
  readonly #client: Session;
  readonly #stopWatching = new Map<ScopeHost, () => void>();

  constructor(client: Session) {
    this.#client = client;
  }

  /** The client is told when that session ends, so that it can run its keep functions again. */
  add(upstream: ScopeHost): void {
    const endpoint = endpointOf(upstream);
    // Only a connection that this process has opened gets another session. That of another client does not.
    if (!endpoint?.driver.replace || this.#stopWatching.has(upstream)) return;
    if (upstream.over) return this.#tell();
    const stop = (): void => {
      this.#stopWatching.delete(upstream);
      for (const remove of removers) remove();
    };
    const removers = [
      endpoint.on("close", stop),
      endpoint.on("stale", (session: Session) => {
        if (session !== upstream) return;
        stop();
        this.#tell();
      }),
    ];
    this.#stopWatching.set(upstream, stop);
  }

  clear(): void {
    for (const stop of this.#stopWatching.values()) stop();
  }

  #tell(): void {
    this.#client.link.send(plainMessage([STALE]));
  }
}
