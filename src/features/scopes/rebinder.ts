import type { RestorePort, Restorer } from "../../calls/seams.js";
import { GET_VARIABLE } from "../../link/protocol.js";
import { release } from "../../objects/proxy.js";
import { handleOf, type Handle } from "../../objects/references.js";

/** Binds the proxies of context variables to their objects in each new session. */
export class Rebinder implements Restorer {
  /** From a lost session until they are bound to a new one. */
  readonly #unbound = new Set<Handle>();

  lost({ imports }: RestorePort): void {
    for (const handle of imports.handles()) if (handle.variable !== undefined) this.#unbound.add(handle);
  }

  restore(session: RestorePort): Promise<unknown> {
    return Promise.all(Array.from(this.#unbound, (handle) => this.#rebind(session, handle)));
  }

  async #rebind(session: RestorePort, handle: Handle): Promise<void> {
    const scope = session.room("scopes").resolve(handle.scope.key)?.scope;
    let proxy: unknown;
    try {
      if (scope && !handle.scope.closed) {
        proxy = await scope.host.outgoing.call(scope.rootHandle, this, GET_VARIABLE, [handle.variable]);
      }
    } catch (error) {
      if (!session.failure) session.report(error);
    }
    if (session.failure) return;
    this.#unbound.delete(handle);
    const fresh = handleOf(proxy);
    if (fresh && fresh.scope.host === scope?.host && !fresh.remoteClass === !handle.remoteClass) {
      return session.imports.rebind(handle, fresh);
    }
    release(proxy);
    handle.dead = "the new session has no such context variable";
  }
}
