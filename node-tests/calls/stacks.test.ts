import { expect } from "chai";
import { RMICacheResult, RMIExceptionRethrow, RMIStub, declared, keep, pipeline, remote, withOptions } from "farcall";
import { overSocket } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { nextEvent, rejection } from "../support/waiting.js";

@RMIStub("stacks.Shop")
class Shop {
  @RMIExceptionRethrow(RangeError) guarded(): void {
    declared();
  }
  @RMICacheResult() cached(): void {
    declared();
  }
}

function refuse(): never {
  throw new Error("sold out");
}

const root = { refuse, hang: () => new Promise(() => {}), shop: () => remote({ refuse }) };

async function theLineThatAwaits(call: () => unknown) {
  await call();
}

async function expectNamed(call: () => unknown) {
  const { stack } = await rejection(theLineThatAwaits(call));
  expect(stack.match(/at (async )?theLineThatAwaits .*stacks\.test\.ts:\d+/g), stack).to.have.length(1);
  return stack;
}

describe("the stack of a rejected call names the line that awaited it", () => {
  it("for an application error, a refusal, a time-out and a lost session", async () => {
    const { api, served } = await overSocket(root);
    expect(await expectNamed(() => api.refuse())).to.match(/^Error: sold out\n +at async/);
    await expectNamed(() => api.refuse(Symbol()));
    await expectNamed(() => withOptions(api, { timeout: 1 }).hang());
    const lost = expectNamed(() => api.hang());
    served.abort();
    await lost;
  });

  it("below the callee's frames, with exposeStacks", async () => {
    const { api } = await overSocket(root, { exposeStacks: true });
    expect(await expectNamed(() => api.refuse())).to.match(/at Object.refuse[^]*theLineThatAwaits/);
  });

  it("through interceptors, decorators and pipelines", async () => {
    const { api } = await overSocket(root, {}, { interceptors: { outgoing: async (_, next) => await next() } });
    await expectNamed(() => api.refuse());
    const shop = new (class extends Shop {
      override guarded() {
        refuse();
      }
      override cached() {
        refuse();
      }
    })();
    const stubbed = await overSocket(shop, {}, { stub: Shop });
    await expectNamed(() => stubbed.api.guarded());
    await expectNamed(() => stubbed.api.cached());
    await expectNamed(() => (pipeline(api) as any).shop().refuse());
  });

  it("for a call that was held, and for keep", async () => {
    const world = await deployment(() => ({ root }));
    const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
    await expectNamed(() => keep(client, () => client.root.refuse()));
    for (const how of ["down", "crash"] as const) {
      const changed = nextEvent(client, "state");
      world[how]();
      await changed;
      await Promise.all([expectNamed(() => client.root.refuse()), world.up()]);
    }
  });

  it("but the reason of a signal is left as it is", async () => {
    const { api } = await overSocket(root);
    const [controller, reason] = [new AbortController(), new Error("mine")];
    const { stack } = reason;
    const aborted = rejection(theLineThatAwaits(() => withOptions(api, { signal: controller.signal }).hang()));
    controller.abort(reason);
    expect((await aborted).stack).to.equal(stack);
  });
});
