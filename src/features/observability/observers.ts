import { rejectionOf } from "../../calls/caller-stack.js";
import type { Feature } from "../../calls/feature.js";
import type { Serve, ServedCall } from "../../calls/served-call.js";
import { nameOf } from "../../link/protocol.js";
import type { Call, CallListener, CallResult, Send } from "../../objects/references.js";
import type { CallObserver, ConnectionEvent, ObservedCall, Observer } from "./events.js";
import { followServed, listenerFor } from "./follow-call.js";

/** The endpoint, as its observers see it. */
export interface Observable {
  /** Present only while something observes, as are its stages. */
  observer: { notify(name: string, detail?: unknown): void } | undefined;
  use(feature: Feature): void;
  stopUsing(feature: Feature): void;
}

/** The observers of one connection. Their stages come first in both chains. */
class Observers implements Feature {
  readonly name = "observers";
  readonly rank = -30;
  readonly all = new Set<Observer>();

  notify(name: string, detail?: unknown): void {
    for (const observer of this.all) observer.event?.(...([name, detail] as ConnectionEvent));
  }

  send(call: Call, next: Send): CallResult {
    const { self: target, args, options } = call;
    const oneWay = options.oneWay ?? false;
    const observers = this.#start({ incoming: false, target, method: nameOf(call.method), args, oneWay });
    if (observers.length === 0) return next(call);
    let isSent = false;
    const listeners: CallListener[] = call.listeners?.slice() ?? [];
    listeners.push({ sent: () => void (isSent = true) });
    for (const observer of observers) listeners.push(listenerFor(observer));
    const result = next({ ...call, listeners });
    const end = (failed: boolean, value: unknown): void => observers.forEach((one) => one.ended?.(failed, value));
    if (!result) {
      end(false, undefined);
      return undefined;
    }
    if (!isSent) for (const observer of observers) observer.held?.();
    const observed: Promise<unknown> = result.then(
      (value) => (end(false, value), value),
      (error: unknown) => (end(true, error), rejectionOf(observed, error)),
    );
    return observed;
  }

  serve(call: ServedCall, next: Serve): unknown {
    const { callee, name: method, args, id } = call;
    const observers = this.#start({ incoming: true, target: callee.target, method, args, oneWay: id === 0 });
    for (const observer of observers) followServed(call, observer);
    return next(call);
  }

  #start(call: ObservedCall): CallObserver[] {
    const started: CallObserver[] = [];
    for (const observer of this.all) {
      const ofCall = observer.call?.(call);
      if (ofCall) started.push(ofCall);
    }
    return started;
  }
}

/** Adds an observer to a connection, and returns the function that removes it. The observer must not throw. */
export function observe(endpoint: Observable, observer: Observer): () => void {
  const observers = (endpoint.observer ??= new Observers()) as Observers;
  observers.all.add(observer);
  endpoint.use(observers);
  return () => {
    if (!observers.all.delete(observer) || observers.all.size > 0) return;
    endpoint.observer = undefined;
    endpoint.stopUsing(observers);
  };
}
