import { expect } from "chai";
import {
  RMIDefaultOnFailure,
  RMIExceptionRethrow,
  RMIRedirect,
  RMIStub,
  RMIValidate,
  RMIValidationError,
  invokeRedirectRemoteMethod,
} from "farcall";
import { z } from "zod";
import { inMemory } from "../../support/connections.js";
import { rejection } from "../../support/waiting.js";

class Unavailable extends Error {}

/** What the stub's own code does in the test that is running. */
let script: (shop: any) => Promise<unknown>;

@RMIStub("outcomes.Shop")
class Shop {
  async charge() {}
  @RMIValidate(z.never())
  async ship() {}
  @RMIExceptionRethrow(Unavailable)
  @RMIValidate(z.never())
  async shipOrThrow() {}
  @RMIRedirect((shop: any) => script(shop))
  @RMIValidate(z.never())
  async redirected(): Promise<unknown> {
    return undefined;
  }
  @RMIDefaultOnFailure()
  @RMIValidate(z.never())
  async refused() {
    return script(this);
  }
  @RMIDefaultOnFailure()
  async lost() {
    return script(this);
  }
}

class Implementation extends Shop {
  override async lost() {
    return Symbol("a result that cannot be sent");
  }
}

async function failureOf(method: string, steps: typeof script) {
  script = steps;
  const { api } = await inMemory(new Implementation());
  return rejection(api[method]());
}

describe("the outcome of a failure in a stub's own code", () => {
  for (const method of ["redirected", "refused"]) {
    it(`is unknown in ${method}() once another of its calls has run`, async () => {
      const error = await failureOf(method, (shop) => shop.charge().then(() => shop.ship()));
      expect(error).to.be.instanceOf(RMIValidationError).and.include({ outcome: "unknown" });
      expect(error.cause?.outcome).to.not.equal("not-run");
    });

    it(`is unknown in ${method}() while another of its calls may run`, async () => {
      const error = await failureOf(method, (shop) => Promise.all([shop.ship(), shop.charge()]));
      expect(error.outcome).to.equal("unknown");
    });

    it(`is unknown in ${method}() behind a rethrown error too`, async () => {
      const error = await failureOf(method, (shop) => shop.charge().then(() => shop.shipOrThrow()));
      expect(error).to.be.instanceOf(Unavailable);
      expect(error.cause.outcome).to.equal("unknown");
    });

    it(`stays not-run in ${method}() if none of its calls ran`, async () => {
      const error = await failureOf(method, (shop) => shop.ship().catch(() => shop.ship()));
      expect(error.outcome).to.equal("not-run");
    });
  }

  it("stays not-run when a redirect only makes the real call", async () => {
    const error = await failureOf("redirected", (shop) => invokeRedirectRemoteMethod<any, any>(shop, "redirected"));
    expect(error.outcome).to.equal("not-run");
  });

  it("is unknown when the call that a default replaces has run", async () => {
    expect((await failureOf("lost", (shop) => shop.ship())).outcome).to.equal("unknown");
  });

  it("is unknown in the cause that a default's own error gets, once the default has made a call", async () => {
    const error = await failureOf("refused", (shop) => shop.charge().then(() => Promise.reject(new Unavailable())));
    expect(error.cause.outcome).to.equal("unknown");
  });
});
