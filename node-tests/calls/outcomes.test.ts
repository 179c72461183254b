// A caller who sees "not-run" may try again. These tests hold that against a log of what really ran.
import { expect } from "chai";
import fc from "fast-check";
import * as core from "farcall/core";
import {
  RMIError,
  RMIExceptionRethrow,
  RMILimitError,
  declared,
  defineStub,
  defineValueClass,
  mapRemote,
  memoryTransportPair,
  pipeline,
  withOptions,
} from "farcall";
import { cleanUp } from "../support/clean-up.js";
import { overSocket, startClient } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

class Unavailable extends Error {}
defineValueClass(Unavailable, "outcomes.Unavailable");

class Step {
  run(): Promise<unknown> {
    return declared();
  }
}
defineStub(Step, "outcomes.Step", { run: [RMIExceptionRethrow(Unavailable)] });

/** The places where the manual tells a caller to look. */
const saysNotRun = (error) => (error instanceof RMIError ? error : error.cause)?.outcome === "not-run";

const passings = {
  "as it is": (error) => error,
  "as the cause of another": (error) => new Unavailable("wrapped", { cause: error.cause ?? error }),
  "as the cause of an unregistered error": (error) => new Error("wrapped", { cause: error.cause ?? error }),
};

const hop = fc.record({
  profile: fc.constantFrom("trusted" as const, "public" as const),
  rethrows: fc.boolean(),
  isAsync: fc.boolean(),
  refuses: fc.constantFrom("never", "never", "before", "after"),
  passes: fc.constantFrom(...(Object.keys(passings) as (keyof typeof passings)[])),
});

describe('"not-run" means that nothing ran', () => {
  it("along any chain of services whose last one is down", async () => {
    let trueClaims = 0;
    const property = fc.asyncProperty(fc.array(hop, { minLength: 1, maxLength: 3 }), async (hops) => {
      const effects: number[] = [];
      const last = await overSocket(new (class extends Step {})(), {}, hops[0].rethrows ? { stub: Step } : {});
      await last.client.closeWait();
      let next = last.api;
      for (const [index, { profile, rethrows, isAsync, refuses, passes }] of hops.entries()) {
        const inner = next;
        const work = () => {
          effects.push(index);
          return inner.run().catch((error) => Promise.reject(passings[passes](error)));
        };
        class Service extends Step {
          override run() {
            return isAsync ? Promise.resolve().then(work) : work();
          }
        }
        const incoming = async (_call, proceed) => {
          if (refuses === "after") await proceed().catch(() => {});
          if (refuses !== "never") throw new Unavailable("refused", { cause: new RMILimitError("busy") });
          return proceed();
        };
        const root = rethrows ? new Service() : { run: work };
        next = (await overSocket(root, { profile, interceptors: { incoming }, onCallError() {} })).api;
      }
      const claimed = saysNotRun(await rejection(next.run()));
      if (claimed) trueClaims++;
      expect(claimed ? effects : []).to.deep.equal([]);
    });
    await fc.assert(property.afterEach(cleanUp), { seed: 24, numRuns: 60 });
    expect(trueClaims).to.be.above(5);
  });

  it("for a stream or a promise in a result", async () => {
    const down = await overSocket(new (class extends Step {})(), {}, { stub: Step });
    await down.client.closeWait();
    const { api } = await overSocket({
      later: () => ({ done: down.api.run() }),
      async *parts() {
        yield await down.api.run();
      },
    });
    for (const call of [(await api.later()).done, (await api.parts()).next()]) {
      const error = await rejection(call);
      expect([error instanceof Unavailable, error.cause.outcome]).to.deep.equal([true, "ran"]);
    }
  });

  for (const where of ["a server", "its caller"]) {
    it(`for a map that ${where} replays, when an interceptor refuses one element`, async () => {
      for (const refused of [0, 2]) {
        const charged: number[] = [];
        const root = { ids: () => [0, 1, 2], charge: (id) => charged.push(id) };
        const incoming = (call, next) => {
          if (call.args[0] >= refused) throw new RMILimitError("too many");
          return next();
        };
        const [near, far] = memoryTransportPair();
        const options = { root, interceptors: { incoming }, features: [core.pipelining] };
        const proxy =
          where === "a server"
            ? (await overSocket(root, { interceptors: { incoming } })).api
            : (await Promise.all([startClient(near), core.connect(far, options)]))[0].root;
        const api: any = pipeline(proxy);
        const error = await rejection(mapRemote(api.ids(), (id) => api.charge(id)) as any);
        expect(charged).to.have.length(refused);
        expect(error).to.be.instanceOf(RMILimitError);
        if (refused) expect(error.outcome).to.equal("unknown");
      }
    });
  }

  it("for a call whose timeout is 0, which is not sent", async () => {
    let runs = 0;
    const { api } = await overSocket({ run: () => ++runs });
    const error = await rejection(withOptions(api, { timeout: 0 }).run());
    expect(error).to.include({ code: "RMI_TIMEOUT", outcome: "not-run" });
    expect(await api.run()).to.equal(1);
  });
});
