import { expect } from "chai";
import { RMIConfigurationError, RMIForbidden, RMIStub, RMIValidate, checked } from "farcall";
import { z } from "zod";
import { signaturesOf } from "../../../src/features/stubs/signatures.js";

const [text, count, flag] = [z.string(), z.number(), z.boolean()];

describe("the signatures of an object's methods", () => {
  it("has what `checked` was given, and nothing for an unchecked method", () => {
    const signatures = signaturesOf({
      find: checked([text, undefined], () => 1, { description: "Finds it.", returns: count }),
      ping() {},
      _hidden: checked([text], () => {}),
    });
    expect([...signatures.keys()]).to.deep.equal(["find", "ping"]);
    const { parameters, description, returns } = signatures.get("find")!;
    expect(parameters).to.have.ordered.members([text, undefined]);
    expect([description, returns]).to.have.ordered.members(["Finds it.", count]);
    expect(signatures.get("ping")).to.deep.equal({});
  });

  it("has the first schema that each argument meets, from a stub or its implementation", () => {
    @RMIStub("signatures.Files")
    class Files {
      @RMIValidate(text)
      read(..._args: unknown[]) {}
      @RMIForbidden()
      format() {}
    }
    class DiskFiles extends Files {
      @RMIValidate(count, flag)
      override read() {}
      wipe() {}
    }
    const signatures = signaturesOf(new DiskFiles());
    expect([...signatures.keys()]).to.deep.equal(["read"]);
    expect(signatures.get("read")!.parameters).to.have.ordered.members([text, flag]);
  });

  it("refuses a description that is not text, and a result schema that is no schema", () => {
    for (const options of [{ description: 1 }, { returns: String }]) {
      expect(() => checked([], () => {}, options as never)).to.throw(RMIConfigurationError);
    }
  });
});
