import { RMILimitError, RMITimeoutError } from "../base/errors.js";
import { after } from "../base/timers.js";
import { resolveTarget } from "../calls/inbound.js";
import { GET_VARIABLE } from "../link/protocol.js";
import { release } from "../objects/proxy.js";
import { addRebinder, rebind } from "../objects/rebinding.js";
import type { Handle, Rebinder } from "../objects/references.js";
import type { Session } from "../session/session.js";
import { endpointOf } from "./endpoint.js";
import type { Restorer } from "./restorers.js";

/** Milliseconds before asking again. They double up to the second. */
const FIRST_DELAY = 50;
const LONGEST_DELAY = 1000;

/** Binds the proxies of context variables to their objects in each new session. */
export class VariableRebinder implements Restorer, Rebinder {
  /** One object can be the value of several variables. */
  readonly #names = new Map<Handle, Set<string>>();
  /** The proxies that wait for the answers of a new session. */
  #unconfirmed = new Set<Handle>();

  get busy(): boolean {
    return this.#unconfirmed.size > 0;
  }

  add(handle: Handle, name: string): void {
    if (typeof handle.id === "string" || handle.dead) return;
    this.#names.set(handle, (this.#names.get(handle) ?? new Set<string>()).add(name));
    addRebinder(handle, this);
  }

  delays(handle: Handle): boolean {
    return this.#unconfirmed.has(handle);
  }

  dropped(handle: Handle): void {
    this.#names.delete(handle);
    this.#unconfirmed.delete(handle);
  }

  lost(): void {
    this.#unconfirmed = new Set(this.#names.keys());
  }

  restore(session: Session): Promise<unknown> {
    this.lost();
    return Promise.all(Array.from(this.#names, ([handle, names]) => this.#rebind(session, handle, names)));
  }

  async #rebind(session: Session, handle: Handle, names: Set<string>): Promise<void> {
    let reason = "the new session has no such context variable";
    const failed = (error: unknown): void => {
      if (session.over) return;
      session.report((handle.cause = error));
      reason = "its context variable could not be fetched in the new session";
    };
    const found = await Promise.all(Array.from(names, (name) => this.#fetch(session, handle, name).catch(failed)));
    for (const proxy of found) if (session.over || rebind(session, handle, proxy, reason)) release(proxy);
    if (session.over) return;
    this.#unconfirmed.delete(handle);
    endpointOf(session)!.retryQueue?.flush();
  }

  /** A server that has just started is often busy, so it asks again after a time-out or a limit. */
  async #fetch(session: Session, handle: Handle, name: string): Promise<unknown> {
    for (let delay = FIRST_DELAY; ; delay = Math.min(2 * delay, LONGEST_DELAY)) {
      const scope = resolveTarget(session, handle.scope.key)?.scope;
      if (!scope || handle.unavailable || session.over) return undefined;
      try {
        return await scope.host.outgoing.call(scope.rootHandle, this, GET_VARIABLE, [name]);
      } catch (error) {
        if (!(error instanceof RMILimitError || error instanceof RMITimeoutError)) throw error;
        await new Promise<void>((resolve) => after(delay, resolve));
      }
    }
  }
}
