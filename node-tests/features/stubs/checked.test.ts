import { expect } from "chai";
import { RMIConfigurationError, RMIValidationError, checked, currentCall, pipeline, withOptions } from "farcall";
import { z } from "zod";
import { compile } from "../../support/compiler.js";
import { inMemory, overSocket, untilEmpty } from "../../support/connections.js";
import { rejection } from "../../support/waiting.js";

const count = z.string().transform(Number);
const slowCount = z.string().transform(async (text) => Number(text));

describe("checked", () => {
  it("passes on the schemas' output once, with `this` and without further arguments, here and remotely", async () => {
    const root = {
      base: 10,
      add: checked([count], function (this: { base: number }, ...args) {
        return [this.base + args[0], args.length];
      }),
    };
    const { api } = await inMemory(root);
    expect(await api.add("1", "unchecked")).to.deep.equal([11, 1]);
    expect((root as any).add("1", "unchecked")).to.deep.equal([11, 1]);
  });

  for (const [kind, schema] of Object.entries({ synchronous: count, asynchronous: slowCount })) {
    it(`fails a served call as not run, unmasked and unlogged, with a ${kind} schema`, async () => {
      const heard: unknown[] = [];
      const put = checked([schema], (value) => heard.push(value));
      const options = { profile: "public", onCallError: (error) => heard.push(error) } as const;
      const { api, client, served } = await overSocket({ put, bare: () => put }, options);
      for (const call of [api.put(() => {}), (pipeline(api) as any).bare()(1)]) {
        const error = await rejection(call);
        expect(error).to.be.instanceOf(RMIValidationError).and.include({ outcome: "not-run" });
        expect(error.issues[0].path).to.deep.equal([0]);
      }
      expect(heard).to.deep.equal([]);
      await client.closeWait();
      await untilEmpty([served]);
    });

    it(`keeps currentCall() after a ${kind} schema`, async () => {
      const { api } = await inMemory({ who: checked([schema], () => currentCall()!.metadata) });
      expect(await withOptions(api, { metadata: { user: "Ada" } }).who("1")).to.deep.equal({ user: "Ada" });
    });
  }

  it("gives back the references of a refused call", async () => {
    const { api, client, served } = await inMemory({ put: checked([count], () => {}) });
    await rejection(api.put(() => {}));
    await untilEmpty([client, served]);
  });

  it("refuses a local call as its function would: by throwing, or by rejecting", async () => {
    expect(() => checked([count], () => {})(1 as never)).to.throw(RMIValidationError);
    expect(await rejection(checked([count], async () => {})(1 as never))).to.be.instanceOf(RMIValidationError);
    expect(await checked([slowCount], (value) => value)("2")).to.equal(2);
  });

  it("does not report a method as not run when a local call in it is refused", async () => {
    const inner = checked([count], () => {});
    const { api } = await inMemory({ outer: checked([], () => inner(1 as never)) });
    expect(await rejection(api.outer())).to.include({ name: "RMIValidationError", outcome: "ran" });
  });

  it("refuses to be defined with anything but schemas and a function", () => {
    for (const args of [[count, () => {}], [[String], () => {}], [[count]]]) {
      expect(() => (checked as any)(...args)).to.throw(RMIConfigurationError, "checked() takes");
    }
  });

  it("types its function by the output, and its callers by the input", async () => {
    expect(await compile([new URL("../../fixtures/stubs/checked-types.ts", import.meta.url)])).to.deep.equal([]);
  });
});
