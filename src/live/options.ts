import { RMIConfigurationError } from "../base/errors.js";
import { checkDuration } from "../base/limits.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";

/** A topic, or anything else with `subscribe`. That returns a function or an object that unsubscribes, or a promise of one. */
export interface EventSource<Event> {
  subscribe(listener: (event: Event) => void): unknown;
}

export type AnySource = { subscribe(listener: never): unknown };

type EventOf<Source> = Source extends { subscribe(listener: (event: infer Event) => never): unknown } ? Event : unknown;

type Opaque = Date | RegExp | URL | ArrayBuffer | ArrayBufferView | ((...args: never[]) => unknown);

/** The objects in the arrays and Sets of `T`, down to a depth at which a recursive type has repeated itself. */
type RowOf<T, Depth extends unknown[] = []> = Depth["length"] extends 6
  ? never
  : T extends Opaque
    ? never
    : T extends ReadonlyMap<unknown, infer Value>
      ? RowOf<Value, [...Depth, 0]>
      : T extends readonly (infer Row)[] | ReadonlySet<infer Row>
        ? Extract<Row, object> | RowOf<Row, [...Depth, 0]>
        : T extends object
          ? RowOf<T[keyof T], [...Depth, 0]>
          : never;

export interface LiveOptions<T = unknown, Source extends AnySource = EventSource<unknown>> {
  /** The value is read again after each event of these. */
  on?: Source | readonly Source[];
  /** Chooses the events that cause a read. Default: all. */
  when?: (event: EventOf<Source>) => unknown;
  /** Is called with each object in an array or a Set, and returns what it is matched by. Default: its `id`. */
  identify?: (row: RowOf<T>) => unknown;
  /** The least milliseconds from the start of one read to the start of the next. Default: 0. */
  throttle?: number;
  /** Reads this often, in milliseconds, for changes whose event was lost. Default: never. */
  refreshEvery?: number;
}

/** @internal */
export interface LiveSettings {
  readonly read: () => unknown;
  readonly sources: readonly EventSource<unknown>[];
  readonly when: ((event: unknown) => unknown) | undefined;
  readonly identify: ((row: never) => unknown) | undefined;
  readonly throttle: number;
  readonly refreshEvery: number;
}

/** @internal */
export function toSettings(read: () => unknown, options: LiveOptions): LiveSettings {
  if (Array.isArray(options) || "subscribe" in options) {
    throw new RMIConfigurationError("live() takes its topic as an option: live(read, { on: topic })");
  }
  warnOfUnknownOptions(options, {
    on: 0,
    when: 0,
    identify: 0,
    throttle: 0,
    refreshEvery: 0,
  } satisfies OptionNames<LiveOptions>);
  const { on = [], when, identify, throttle = 0, refreshEvery = Infinity } = options;
  if (typeof read !== "function") throw new RMIConfigurationError("live() takes a function that reads the value");
  const sources = [on].flat();
  if (!sources.every((source) => typeof source?.subscribe === "function")) {
    throw new RMIConfigurationError(
      "`on` must be a topic, another object with a `subscribe` method, or a list of them",
    );
  }
  for (const [name, option] of Object.entries({ when, identify })) {
    if (option !== undefined && typeof option !== "function") {
      throw new RMIConfigurationError(`\`${name}\` must be a function`);
    }
  }
  checkDuration("throttle", throttle);
  checkDuration("refreshEvery", refreshEvery, 1);
  return { read, sources, when, identify, throttle, refreshEvery };
}
