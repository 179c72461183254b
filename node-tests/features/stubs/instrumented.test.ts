import { expect } from "chai";
import { RMIForbidden, RMIRedirect, RMIStub, RMIValidate, RemoteObject, defineStub } from "farcall";
import { z } from "zod";
import { inMemory } from "../../support/connections.js";
import { rejection } from "../../support/waiting.js";

/** Ways in which instrumentation replaces a prototype's `constructor`. */
const replacements: Record<string, (type: any) => unknown> = {
  "a function": (type) =>
    (type.prototype.constructor = Object.assign((...args: unknown[]) => new type(...args), {
      prototype: type.prototype,
    })),
  "an unrelated function": (type) => (type.prototype.constructor = () => {}),
  "a Proxy": (type) => (type.prototype.constructor = new Proxy(type, {})),
  nothing: (type) => delete type.prototype.constructor,
};

describe("a class whose `constructor` property is replaced", () => {
  for (const [kind, replace] of Object.entries(replacements)) {
    it(`keeps a stub's allow-list and decorators, when it is replaced with ${kind}`, async () => {
      @RMIStub(`instrumented.${kind}`)
      class Files {
        @RMIValidate(z.string())
        async read(name: string) {
          return name;
        }
        @RMIForbidden()
        async format() {}
        @RMIRedirect()
        async where() {
          return "server";
        }
        static where() {
          return "client";
        }
      }
      class DiskFiles extends Files {
        wipe() {}
      }
      replace(Files);
      const { api } = await inMemory(new DiskFiles());
      expect(api.wipe).to.equal(undefined);
      expect(await api.read("a")).to.equal("a");
      expect(await api.where()).to.equal("client");
      expect(await rejection(api.read(1))).to.include({ code: "RMI_VALIDATION" });
      expect(await rejection(api.format())).to.include({ code: "RMI_CALL_FORBIDDEN" });
    });

    for (const when of ["before", "after"]) {
      it(`keeps the checks of a class that is no stub, when it is replaced with ${kind} ${when} construction`, async () => {
        class Base extends RemoteObject {
          @RMIValidate(z.string())
          read(_name: string) {}
          @RMIForbidden()
          wipe() {}
        }
        class Derived extends Base {
          @RMIValidate(z.string().min(2))
          override read(_name: string) {}
          override wipe() {}
        }
        if (when === "before") [Base, Derived].forEach(replace);
        const root = new Derived();
        if (when === "after") [Base, Derived].forEach(replace);
        const { api } = await inMemory(root);
        expect(api.wipe).to.equal(undefined);
        await api.read("ab");
        for (const name of [1, "a"]) expect(await rejection(api.read(name))).to.include({ code: "RMI_VALIDATION" });
      });
    }
  }

  it("does not become a stub by naming one as its constructor", async () => {
    class Files {
      async read() {}
    }
    defineStub(Files, "instrumented.Named");
    class DiskFiles extends Files {
      wipe() {}
    }
    DiskFiles.prototype.constructor = Files;
    const { api } = await inMemory(new DiskFiles());
    expect([typeof api.read, typeof api.wipe]).to.deep.equal(["function", "undefined"]);
  });
});
