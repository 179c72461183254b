import { SpanKind, SpanStatusCode, context, metrics, propagation, trace } from "@opentelemetry/api";
import { MeterProvider, MetricReader } from "@opentelemetry/sdk-metrics";
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
import { expect } from "chai";
import { RemoteObject, declared, defineStub, httpBatch, namespace, oneWay, remote, withOptions } from "farcall";
import { telemetry } from "farcall/otel";
import { afterTest } from "../support/clean-up.js";
import { overSocket } from "../support/connections.js";
import { collect, deferred, rejection, until } from "../support/waiting.js";

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

// It is made before any provider is set, as a program's module would make it.
const traced = { interceptors: telemetry() };

function startSdk() {
  const [exporter, reader] = [new InMemorySpanExporter(), new Reader()];
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  afterTest(() => [trace, context, propagation, metrics].forEach((api) => api.disable()));
  return {
    spans: () => exporter.getFinishedSpans(),
    async histogram(name: string): Promise<any> {
      const { resourceMetrics } = await reader.collect();
      return resourceMetrics.scopeMetrics[0].metrics.find(({ descriptor }) => descriptor.name === name);
    },
  };
}

class Prices {
  list(): Promise<number[]> {
    return declared();
  }
}
defineStub(Prices, "shop.Prices");

class PriceTable extends Prices {
  override async list() {
    return [1];
  }
}

describe("telemetry()", () => {
  it("makes one trace across two hops, and tells services with the same method apart", async () => {
    const { spans } = startSdk();
    const prices = await overSocket(new PriceTable(), traced, traced);
    class Orders extends RemoteObject {
      async list() {
        await Promise.resolve();
        return prices.api.list();
      }
    }
    const { api } = await overSocket(new Orders(), traced, traced);
    await api.list();
    const chain = [...spans()].reverse();
    expect(chain.map(({ name, kind }) => [name, kind])).to.deep.equal([
      ["list", SpanKind.CLIENT],
      ["Orders/list", SpanKind.SERVER],
      ["shop.Prices/list", SpanKind.CLIENT],
      ["shop.Prices/list", SpanKind.SERVER],
    ]);
    const ids = chain.map((span) => span.spanContext().spanId);
    expect(chain.map((span) => span.parentSpanContext?.spanId)).to.deep.equal([undefined, ...ids.slice(0, 3)]);
    expect(chain[3].attributes).to.deep.equal({ "rpc.system.name": "farcall", "rpc.method": "shop.Prices/list" });
  });

  it("records both durations in seconds, with the class of an error", async () => {
    const { spans, histogram } = startSdk();
    const fail = () => Promise.reject(Object.assign(new RangeError("private"), { name: "chosen" }));
    const { api } = await overSocket(
      { issues: namespace({ ping() {}, fail }) },
      { ...traced, onCallError() {} },
      traced,
    );
    oneWay<any>(api).issues.ping();
    await api.issues.ping();
    await rejection(api.issues.fail());
    for (const side of ["client", "server"]) {
      const { descriptor, dataPoints } = await histogram(`rpc.${side}.call.duration`);
      expect(descriptor.unit).to.equal("s");
      expect(
        dataPoints.map(({ attributes, value }) => [attributes["rpc.method"], attributes["error.type"], value.count]),
      ).to.deep.equal([
        ["issues.ping", undefined, 2],
        ["issues.fail", "RangeError", 1],
      ]);
      expect(dataPoints[0].value.buckets.boundaries).to.include.members([0.005, 10]);
    }
    expect(spans().at(-1)!.status).to.deep.equal({ code: SpanStatusCode.ERROR });
  });

  for (const ending of ["ends", "fails", "is stopped", "loses its connection"]) {
    it(`keeps the spans of a stream open until it ${ending}`, async () => {
      const { spans } = startSdk();
      const end = deferred();
      let inside;
      async function* watch() {
        inside = trace.getActiveSpan();
        yield 1;
        await end.promise;
      }
      const { api, served } = await overSocket(
        { watch: () => ({ items: watch() }) },
        { ...traced, onCallError() {} },
        traced,
      );
      const { items } = await api.watch();
      await items.next();
      expect(spans()).to.deep.equal([]);
      if (ending === "ends") end.resolve();
      else if (ending === "fails") end.reject(new RangeError("no"));
      else if (ending === "is stopped") await items.return();
      else served.abort();
      await items.next().catch(() => {});
      await until(() => spans().length === 2);
      const type = { fails: "RangeError", "loses its connection": "RMIResourceUnavailableError" }[ending];
      expect(spans().map(({ attributes }) => attributes["error.type"])).to.deep.equal([type, type]);
      expect(spans().find(({ kind }) => kind === SpanKind.SERVER)).to.equal(inside);
    });
  }

  it("takes metadata of any type, and gives the calls of an HTTP batch their spans too", async () => {
    const { spans } = startSdk();
    const { api, server } = await overSocket({ ping: () => "pong" }, { ...traced, httpBatch: true });
    expect(await withOptions(api, { metadata: { traceparent: [7], baggage: {} } }).ping()).to.equal("pong");
    expect(await httpBatch<any>(server.url.replace("ws", "http")).ping()).to.equal("pong");
    expect(spans().map(({ name, kind }) => [name, kind])).to.deep.equal([
      ["ping", SpanKind.SERVER],
      ["ping", SpanKind.SERVER],
    ]);
  });

  it("lets the names that a peer chooses make only so many labels, and none at the cost of the server's own", async () => {
    const { spans, histogram } = startSdk();

    const { api } = await overSocket({ late() {}, call: (object, name) => object[name]() }, traced);
    const names = Array.from({ length: 600 }, (_, index) => `method${index}`);
    const object = remote(Object.fromEntries(names.map((name) => [name, () => {}])));
    await Promise.all(names.map((name) => api.call(object, name)));
    await api.late();
    const labels = (await histogram("rpc.client.call.duration")).dataPoints.map(
      ({ attributes }) => attributes["rpc.method"],
    );
    expect(labels).to.include("_OTHER").and.have.length.at.most(501);
    expect(spans().at(-1)!.name).to.equal("late");
    const other = spans().find(({ attributes }) => attributes["rpc.method_original"] === "method599")!;
    expect(other.name).to.equal("farcall");
  });
});

describe("telemetry() beside other features", () => {
  it("ends the span of a finished stream that is dropped unread after its connection has closed", async () => {
    const { spans } = startSdk();
    const root = {
      async *one() {
        yield 1;
      },
    };
    const { api, client } = await overSocket(root, {}, traced);
    await (async () => {
      const items = await api.one();
      await items.next();
      await until(() => client.statistics.liveValues === 0);
      await client.closeWait();
    })();
    await until(async () => (await collect(), spans().length === 1));
  });
});
