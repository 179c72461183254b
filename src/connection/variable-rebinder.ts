import { RMILimitError, RMITimeoutError } from "../base/errors.js";
import { after } from "../base/timers.js";
import { resolveTarget } from "../calls/inbound.js";
import { GET_VARIABLE } from "../link/protocol.js";
import { addFinder, rebind } from "../objects/finders.js";
import { release } from "../objects/proxy.js";
import { handleOf, type Rebinder, type Handle } from "../objects/references.js";
import type { Session } from "../session/session.js";
import { endpointOf } from "./endpoint.js";
import type { Restorer } from "./restorers.js";

/** Milliseconds before asking again. They double up to the second. */
const FIRST_DELAY = 50;
const LONGEST_DELAY = 1000;

/** Binds the proxies of context variables to their objects in each new session. */
export class VariableRebinder implements Restorer, Rebinder {
  busy = false;
  readonly #names = new Map<Handle, string>();

  add(handle: Handle, name: string): void {
    if (this.#names.has(handle) || typeof handle.id === "string" || handle.dead) return;
    this.#names.set(handle, name);
    addFinder(handle, this);
  }

  dropped(handle: Handle): void {
    this.#names.delete(handle);
  }

  lost(): void {
    this.busy = true;
  }

  async restore(session: Session): Promise<void> {
    await Promise.all(Array.from(this.#names.keys(), (handle) => this.#rebind(session, handle)));
    if (!session.over) this.busy = false;
  }

  async #rebind(session: Session, handle: Handle): Promise<void> {
    let proxy: unknown;
    let reason = "the new session has no such context variable";
    try {
      proxy = await this.#fetch(session, handle);
    } catch (error) {
      if (session.over) return;
      session.report((handle.cause = error));
      reason = "its context variable could not be fetched in the new session";
    }
    if (session.over) return release(proxy);
    const fresh = handleOf(proxy);
    const isLike = fresh?.scope.host === session && !fresh.remoteClass === !handle.remoteClass;
    // A recipe may have bound it meanwhile.
    const isBound = handle.scope.host === session;
    if (isLike && !isBound) rebind(session.imports, handle, fresh);
    else release(proxy);
    if (!isLike && !isBound) handle.scope.host.imports.drop(handle, reason);
    endpointOf(session)!.retryQueue?.flush();
  }

  /** A server that has just started is often busy, so a time-out or a limit is no answer. */
  async #fetch(session: Session, handle: Handle): Promise<unknown> {
    for (let delay = FIRST_DELAY; ; delay = Math.min(2 * delay, LONGEST_DELAY)) {
      const scope = resolveTarget(session, handle.scope.key)?.scope;
      const name = this.#names.get(handle);
      if (!scope || handle.scope.closed || session.over || name === undefined) return undefined;
      try {
        return await scope.host.outgoing.call(scope.rootHandle, this, GET_VARIABLE, [name]);
      } catch (error) {
        if (!(error instanceof RMILimitError || error instanceof RMITimeoutError)) throw error;
        await new Promise<void>((resolve) => after(delay, resolve));
      }
    }
  }
}
