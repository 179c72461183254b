// Spans and metrics by OpenTelemetry's semantic conventions for RPC.
import {
  SpanKind,
  SpanStatusCode,
  context,
  metrics,
  propagation,
  trace,
  type Attributes,
  type Context,
  type Histogram,
  type MeterProvider,
  type Span,
  type TextMapGetter,
} from "@opentelemetry/api";
import { observeCall, type CallObserver, type ObservedStream, type StreamObserver } from "../addons.js";
import type { RMICall, RMIInterceptor } from "../common.js";
import { MAX_NAME_LENGTH, OTHER, errorLabel, fullNameOf, methodLabel } from "./labels.js";

type Side = "client" | "server";

const SYSTEM = "farcall";
/** In seconds, as the conventions advise. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

/** A meter that is made before the program sets its provider records nothing, so there is one for each provider. */
const histograms = new WeakMap<MeterProvider, Partial<Record<Side, Histogram>>>();

function histogramOf(side: Side): Histogram {
  const provider = metrics.getMeterProvider();
  const known = histograms.get(provider) ?? {};
  histograms.set(provider, known);
  return (known[side] ??= provider.getMeter(SYSTEM).createHistogram(`rpc.${side}.call.duration`, {
    description: `The duration of ${side === "client" ? "outgoing" : "incoming"} remote calls`,
    unit: "s",
    advice: { explicitBucketBoundaries: BUCKETS },
  }));
}

/** A caller can put any value into the metadata, and propagators expect text. */
const textInMetadata: TextMapGetter<RMICall["metadata"]> = {
  keys: Object.keys,
  get: (metadata, key) => (typeof metadata[key] === "string" ? metadata[key] : undefined),
};

/** The span and the duration of one call. Both end when the call and all the streams in its result have. */
class Measurement implements CallObserver {
  /** The parent's context, with this call's span in it. */
  readonly context: Context;
  readonly #side: Side;
  readonly #span: Span;
  readonly #attributes: Attributes;
  readonly #start = performance.now();
  #open = 1;

  constructor(call: RMICall, side: Side, parent: Context) {
    const method = methodLabel(call);
    const attributes = (this.#attributes = { "rpc.system.name": SYSTEM, "rpc.method": method });
    const kind = side === "client" ? SpanKind.CLIENT : SpanKind.SERVER;
    this.#side = side;
    this.#span = trace.getTracer(SYSTEM).startSpan(method === OTHER ? SYSTEM : method, { kind, attributes }, parent);
    if (method === OTHER) this.#span.setAttribute("rpc.method_original", fullNameOf(call).slice(0, MAX_NAME_LENGTH));
    this.context = trace.setSpan(parent, this.#span);
  }

  stream({ kind, isResult }: ObservedStream): StreamObserver | undefined {
    if (kind !== "stream" || !isResult || this.#open === 0) return undefined;
    this.#open++;
    return { ended: (how, value) => this.ended(how === "failed", value) };
  }

  /** An error's message is not recorded, because it may hold the users' data. */
  ended(failed: boolean, value: unknown): void {
    if (failed) this.#attributes["error.type"] ??= errorLabel(value);
    if (--this.#open > 0) return;
    if (this.#attributes["error.type"]) this.#span.setStatus({ code: SpanStatusCode.ERROR });
    this.#span.setAttributes(this.#attributes).end();
    histogramOf(this.#side).record((performance.now() - this.#start) / 1000, this.#attributes, this.context);
  }
}

const outgoing: RMIInterceptor = async (call, next) => {
  const measurement = new Measurement(call, "client", context.active());
  propagation.inject(measurement.context, call.metadata);
  observeCall(call, measurement);
  try {
    const result = await context.with(measurement.context, next);
    measurement.ended(false, result);
    return result;
  } catch (error) {
    measurement.ended(true, error);
    throw error;
  }
};

const incoming: RMIInterceptor = (call, next) => {
  const measurement = new Measurement(
    call,
    "server",
    propagation.extract(context.active(), call.metadata, textInMetadata),
  );
  observeCall(call, measurement);
  return context.with(measurement.context, next);
};

/**
 * Returns a value for the `interceptors` option. It gives each call a span, passes the trace context to the peer in the
 * call's metadata, and records the durations of calls. It uses the providers that the program has set globally.
 */
export function telemetry(): { outgoing: RMIInterceptor; incoming: RMIInterceptor } {
  return { outgoing, incoming };
}
