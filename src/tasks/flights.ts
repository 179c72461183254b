import { onAbort } from "../base/abort.js";
import { RMIConfigurationError, quote } from "../base/errors.js";
import { decodeValue } from "../messaging/pre-encode.js";
import type { Product } from "./cache.js";

/** One run of a task, as those who start and await it see it. */
export interface Run {
  readonly signal: AbortSignal | undefined;
  /** The runs of the tasks that wait for it. */
  readonly callers: Iterable<{ readonly run?: Run }>;
}

interface Receiver {
  readonly run: Run | undefined;
  /** Nothing if the result went to another receiver, and cannot be copied. */
  resolve(product: Product | undefined): void;
  reject(error: unknown): void;
}

interface Flight extends Run {
  readonly callers: Set<Receiver>;
  readonly controller: AbortController;
}

/** Rejects as soon as the signal fires, though the work may go on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(signal.reason);
    void work.then(resolve, reject).then(onAbort(signal, reject));
  });
}

function waitsFor(waiter: Run, awaited: Run): boolean {
  const above = new Set([awaited]);
  for (const { callers } of above) for (const { run } of callers) if (run) above.add(run);
  return above.has(waiter);
}

/** Lets equal runs share one flight, which is aborted only when all of them are. */
export class Flights {
  readonly #flights = new Map<string, Flight>();

  join(
    taskName: string,
    key: string,
    caller: Run | undefined,
    signal: AbortSignal | undefined,
    start: (flight: Run) => Promise<Product>,
  ): Promise<Product | undefined> {
    const earlier = this.#flights.get(key);
    if (earlier && caller && waitsFor(earlier, caller)) {
      throw new RMIConfigurationError(`The task ${quote(taskName)} would wait for itself, with an equal input`);
    }
    const flight = earlier ?? this.#open(key);
    let stopListening: (() => void) | undefined;
    return new Promise<Product | undefined>((resolve, reject) => {
      const receiver = { run: caller, resolve, reject };
      flight.callers.add(receiver);
      stopListening =
        signal &&
        onAbort(signal, (reason) => {
          reject(reason);
          if (!flight.callers.delete(receiver) || flight.callers.size > 0) return;
          this.#flights.delete(key);
          flight.controller.abort(reason);
        });
      if (earlier) return;
      start(flight).then(
        (product) => this.#land(key, flight).forEach((each, index) => deliver(each, product, index === 0)),
        (error: unknown) => this.#land(key, flight).forEach((each) => each.reject(error)),
      );
    }).finally(() => stopListening?.());
  }

  #open(key: string): Flight {
    const controller = new AbortController();
    const flight = { controller, signal: controller.signal, callers: new Set<Receiver>() };
    this.#flights.set(key, flight);
    return flight;
  }

  #land(key: string, flight: Flight): Receiver[] {
    // A flight that was aborted may have been followed by another.
    if (this.#flights.get(key) === flight) this.#flights.delete(key);
    const receivers = [...flight.callers];
    flight.callers.clear();
    return receivers;
  }
}

function deliver(receiver: Receiver, product: Product, isFirst: boolean): void {
  try {
    receiver.resolve(isFirst ? product : product.bytes && { value: decodeValue(product.bytes) });
  } catch (error) {
    receiver.reject(error);
  }
}
