// A farcall client with one observer, for the scenario "observers". It runs in Node or in a page.
import { connect as connectTo } from "../../dist/node/index.js";
import { inspect } from "../../dist/node/inspector/index.js";

/** Spans go through a batch processor to an exporter that discards them, and durations into histograms. */
async function recordingTelemetry() {
  const { metrics } = await import("@opentelemetry/api");
  const { MeterProvider, InMemoryMetricExporter, PeriodicExportingMetricReader } =
    await import("@opentelemetry/sdk-metrics");
  const { BatchSpanProcessor, NodeTracerProvider } = await import("@opentelemetry/sdk-trace-node");
  const { telemetry } = await import("../../dist/node/otel/index.js");
  const exporter = { export: (_spans, done) => done({ code: 0 }), shutdown: async () => {} };
  new NodeTracerProvider({ spanProcessors: [new BatchSpanProcessor(exporter)] }).register();
  const reader = new PeriodicExportingMetricReader({ exporter: new InMemoryMetricExporter(1) });
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  return telemetry();
}

export async function connect(url, { observer }) {
  // The lines are made, but not written: what writing costs depends on the terminal.
  if (observer === "trace") console.error = () => {};
  const connection = await connectTo(url, {
    ...(observer === "statistics" && { collectStatistics: true }),
    ...(observer === "trace" && { traceLevel: 3 }),
    ...(observer === "telemetry" && { interceptors: await recordingTelemetry() }),
  });
  if (observer === "inspector") inspect(connection);
  return connection.root;
}
