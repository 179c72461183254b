import { expect } from "chai";
import { RMICacheResult, RMIConfigurationError, RMIDefaultOnFailure, RMIExceptionRethrow } from "farcall";
import { RMIForbidden, RMIStub, RMITransferError, RemoteObject, declared } from "farcall";
import { inMemory } from "../../support/connections.js";
import { startProcess } from "../../support/processes.js";
import { rejection } from "../../support/waiting.js";

class Terse extends Error {
  constructor(message: string) {
    super(`terse: ${message}`);
  }
}

@RMIStub("test.surroundings.Clock")
class Clock extends RemoteObject {
  calls = 0;

  @RMICacheResult()
  async zone(locale?: string) {
    return `${locale} ${++this.calls}`;
  }

  @RMIExceptionRethrow(Terse)
  set(time: unknown): Promise<void> {
    return declared(time);
  }

  @RMIDefaultOnFailure()
  async adjust(_time: unknown, thrown: unknown): Promise<void> {
    throw thrown;
  }
}

describe("a stub's decorators", () => {
  it("cache a method with an optional parameter, when it is called without", async () => {
    const { api } = await inMemory(new Clock());
    const results = [await api.zone(), await api.zone("de"), await api.zone("de"), await api.zone()];
    expect(results).to.deep.equal(["undefined 1", "de 2", "de 3", "undefined 1"]);
  });

  it("keep the failure as the cause of a class that takes only a message", async () => {
    const error = await rejection((await inMemory(new Clock())).api.set(Symbol()));
    expect(error).to.be.instanceOf(Terse);
    expect(error.cause).to.be.instanceOf(RMITransferError).and.include({ outcome: "not-run" });
    expect(Object.keys(error)).to.deep.equal([]);
  });

  it("keep the failure as the cause of what a default throws, unless that has one or can take none", async () => {
    const { api } = await inMemory(new Clock());
    const thrown = (error: unknown) => rejection(api.adjust(Symbol(), error));
    expect((await thrown(new Error("no clock"))).cause).to.be.instanceOf(RMITransferError);
    expect((await thrown(new Error("no clock", { cause: "own" }))).cause).to.equal("own");
    expect((await thrown(Object.freeze(new Error("frozen")))).message).to.equal("frozen");
    expect(await thrown("text")).to.equal("text");
  });

  it("name the setting when they are compiled to an earlier draft of decorators", () => {
    const member = { kind: "method", key: "get", placement: "prototype", descriptor: { value() {} } };
    const uses = [
      () => (RMIForbidden() as any)(member),
      () => (RMIStub("test.surroundings.Draft") as any)({ kind: "class", elements: [member] }),
      () => (RMIForbidden() as any)(() => {}, { kind: "method", name: "get" }),
    ];
    for (const use of uses) expect(use).to.throw(RMIConfigurationError, '"experimentalDecorators": true');
  });

  it("work after a partial metadata polyfill has been loaded", async () => {
    const [alone, after] = await Promise.all(
      ["every-decorator", "after-polyfill"].map((name) =>
        startProcess(new URL(`../../fixtures/stubs/${name}.ts`, import.meta.url)).line(),
      ),
    );
    expect(after).to.equal(alone).and.include("RMI_CALL_FORBIDDEN");
  });
});
