import { expect } from "chai";
import {
  RMIConfigurationError,
  RMIExceptionRethrow,
  RMIStub,
  RMIValidate,
  RMIValidationError,
  RemoteObject,
  defineStub,
  oneWay,
  pipeline,
  preEncode,
} from "farcall";
import * as v from "valibot";
import { z } from "zod";
import { inMemory, startServer, tables, untilEmpty } from "../../support/connections.js";
import { RawPeer, type } from "../../support/raw-peer.js";
import { nextEvent, rejection } from "../../support/waiting.js";

/** An object whose method `put` has these schemas, and the arguments that have reached it. */
function guardedBy(...schemas: any[]) {
  const reached: any[][] = [];
  class Guarded extends RemoteObject {
    @RMIValidate(...schemas)
    put(...args: unknown[]) {
      return reached.push(args);
    }
    self() {
      return new Guarded();
    }
  }
  return { root: new Guarded(), reached };
}

const libraries = {
  Zod: {
    text: z.string(),
    order: z.object({ lines: z.array(z.object({ count: z.number() })), note: z.string().trim().default("none") }),
    later: z.string().refine(async (text) => text === "good"),
    map: z.map(z.unknown(), z.number()),
    numbers: z.array(z.number()),
  },
  Valibot: {
    text: v.string(),
    order: v.object({
      lines: v.array(v.object({ count: v.number() })),
      note: v.optional(v.pipe(v.string(), v.trim()), "none"),
    }),
    later: v.pipeAsync(
      v.string(),
      v.checkAsync(async (text) => text === "good"),
    ),
    map: v.map(v.unknown(), v.number()),
    numbers: v.array(v.number()),
  },
};

for (const [library, schemas] of Object.entries(libraries)) {
  describe(`@RMIValidate with ${library}`, () => {
    it("gives the method the schema's output, and arguments without a schema as they are", async () => {
      const { root, reached } = guardedBy(undefined, schemas.order);
      const { api } = await inMemory(root);
      await api.put(1, { lines: [], note: " a ", admin: true }, 3);
      await api.put(1, { lines: [] });
      expect(reached).to.deep.equal([
        [1, { lines: [], note: "a" }, 3],
        [1, { lines: [], note: "none" }],
      ]);
    });

    it("refuses a wrong argument, and gives its path", async () => {
      const { root, reached } = guardedBy(schemas.text, schemas.order);
      const { api } = await inMemory(root, { mapError: () => new Error("hidden") });
      const error = await rejection(api.put("a", { lines: [{ count: 1 }, { count: "2" }], note: 3 }));
      expect(error).to.be.instanceOf(RMIValidationError).and.include({ outcome: "not-run", code: "RMI_VALIDATION" });
      expect(error.message).to.include('"put"').and.include("arguments[1].lines[1].count is not valid");
      expect(error.issues.map(({ path }) => path)).to.deep.equal([
        [1, "lines", 1, "count"],
        [1, "note"],
      ]);
      expect(reached).to.deep.equal([]);
    });

    it("refuses it on every way in", async () => {
      const { root, reached } = guardedBy(schemas.text);
      const { api, served } = await inMemory(root);
      const relayed = await (await inMemory({ fetch: () => api })).api.fetch();
      const calls = [api.put(), api.put(preEncode(1)), (pipeline(api) as any).self().put(1), relayed.put(1)];
      for (const call of calls) expect(await rejection(call)).to.be.instanceOf(RMIValidationError);
      oneWay<any>(api).put(1);
      expect(await nextEvent(served, "error")).to.be.instanceOf(RMIValidationError);
      const peer = await RawPeer.connect((await startServer({ root })).url);
      expect((await peer.call("", "put", 1)).type).to.equal(type.FAIL);
      expect(reached).to.deep.equal([]);
    });

    for (const kind of ["text", "later"] as const) {
      it(`releases the references of a call that ${kind === "text" ? "a" : "an async"} schema refuses`, async () => {
        const { api, client, served } = await inMemory(guardedBy(undefined, schemas[kind]).root);
        const call = api.put(() => {}, { deep: [new RemoteObject()], pending: new Promise(() => {}) });
        expect(tables(client)).to.deep.equal([2, 0]);
        expect(await rejection(call)).to.be.instanceOf(RMIValidationError);
        await untilEmpty([client, served]);
      });
    }

    it("waits for an async schema", async () => {
      const { root, reached } = guardedBy(schemas.later);
      const { api } = await inMemory(root);
      expect(await rejection(api.put("bad"))).to.be.instanceOf(RMIValidationError);
      await api.put("good");
      expect(reached).to.deep.equal([["good"]]);
    });

    it("keeps calls in order with a schema that is not async", async () => {
      const { root, reached } = guardedBy(schemas.text);
      const { api } = await inMemory(Object.assign(root, { self: () => void reached.push(["plain"]) }));
      await Promise.all([api.put("first"), api.self(), api.put("last")]);
      expect(reached.flat()).to.deep.equal(["first", "plain", "last"]);
    });

    it("gives a path through a Map whose key cannot be turned into text", async () => {
      const { api } = await inMemory(guardedBy(schemas.map).root);
      expect(await rejection(api.put(new Map([[{ toString: 1 }, "a"]])))).to.be.instanceOf(RMIValidationError);
    });

    it("sends back twenty issues at most", async () => {
      const { api } = await inMemory(guardedBy(schemas.numbers).root);
      expect((await rejection(api.put(Array(1000).fill("a")))).issues).to.have.length(20);
    });
  });
}

describe("@RMIValidate", () => {
  const schemaOf = (validate: (value: unknown) => unknown) => ({ "~standard": { validate } });

  it("holds for an implementation, which can add to it, and is a failure to the stub's other decorators", async () => {
    @RMIStub("test.Names")
    class Names {
      @RMIValidate(z.string().trim())
      @RMIExceptionRethrow(TypeError)
      async put(name: string) {
        return name;
      }
    }
    class ShortNames extends Names {
      @RMIValidate(z.coerce.string().max(2))
      override async put(name: string) {
        return name;
      }
    }
    const { api } = await inMemory(new ShortNames());
    expect(await api.put(" ab ")).to.equal("ab");
    for (const wrong of [1, "abc"])
      expect((await rejection(api.put(wrong))).cause).to.be.instanceOf(RMIValidationError);
    expect(await new ShortNames().put("local call")).to.equal("local call");
  });

  it("runs several from the top down, in both spellings", async () => {
    const appending = (letter: string) => RMIValidate(z.string().transform((text) => text + letter));
    class Decorated {
      @appending("a")
      @appending("b")
      put(text: string) {
        return text;
      }
    }
    class Defined {
      put(text: string) {
        return text;
      }
    }
    defineStub(Defined, "test.Defined", { put: [appending("a"), appending("b")] });
    for (const root of [new Decorated(), new Defined()])
      expect(await (await inMemory(root)).api.put("")).to.equal("ab");
  });

  it("waits for a promise of another realm", async () => {
    const { runInNewContext } = await import("node:vm");
    const { root, reached } = guardedBy(schemaOf(() => runInNewContext("Promise.resolve({ issues: [] })")));
    expect(await rejection((await inMemory(root)).api.put(1))).to.be.instanceOf(RMIValidationError);
    expect(reached).to.deep.equal([]);
  });

  it("fails the call, and nothing else, when schemas throw", async () => {
    const { root, reached } = guardedBy(
      schemaOf(() => Promise.reject(new Error("first"))),
      schemaOf(() => expect.fail("second")),
    );
    expect(await rejection((await inMemory(root)).api.put())).to.include({ message: "second" });
    expect(reached).to.deep.equal([]);
  });

  it("takes only schemas", () => {
    for (const wrong of [null, String, {}]) expect(() => RMIValidate(wrong as never)).to.throw(RMIConfigurationError);
  });
});
