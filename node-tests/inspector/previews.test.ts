import { expect } from "chai";
import { RMIConfigurationError, preEncode } from "farcall";
import { inspect } from "farcall/inspector";
import { Capture } from "../../src/inspector/capture.js";
import { describeChange } from "../../src/inspector/differences.js";
import { toLine, toText } from "../../src/inspector/preview.js";
import { inMemory } from "../support/connections.js";

const change = (before: unknown, after: unknown) => toText(describeChange(before, after, new Capture(1000)));
const line = (value: unknown, parts = 1000) => toLine([new Capture(parts).of(value)], 1000);

describe("the inspector's previews", () => {
  it("say where they are incomplete", () => {
    expect(line([1, 2, 3, 4], 3)).to.equal("[1, 2, …]");
    expect(toText(new Capture(3).of([1, 2, 3, 4]))).to.include("2 more parts, not kept");
    expect(line("x".repeat(5000), 1)).to.include("… (5,000 characters)");
  });

  it("hide what a URL or a pre-encoded value may hold", () => {
    expect(line(new URL("https://hunter2@example.com/a?sig=hunter2")))
      .to.include("/a?sig=")
      .and.not.include("hunter2");
    expect(toText(new Capture(1000).of(preEncode({ pin: "hunter2" })))).to.match(/^PreEncoded[^\n]*$/);
  });

  it("run no getter, and survive a value that cannot be read", () => {
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const value = { proxy };
    Object.defineProperty(value, "lazy", { enumerable: true, get: () => expect.fail("The getter ran") });
    expect(line(value)).to.equal("{proxy: <unreadable>, lazy: <getter>}");
  });

  it("stay small for a value that shares its parts many times", () => {
    let value: unknown = [];
    for (let level = 0; level < 100; level++) value = [value, value];
    const capture = new Capture(1000);
    capture.of(value);
    expect(capture.used).to.equal(1000);
  });
});

describe("the inspector's description of a change", () => {
  const [a, b, c] = ["a", "b", "c"].map((id) => ({ id, done: false }));

  it("matches rows by id, wherever they have moved", () => {
    expect(change([a, b, c], [{ ...c, done: true }, a, b])).to.equal("[0, id c].done: false → true");
    expect(change([a, b, c], [b, a, c])).to.equal("[0…1]: reordered");
    expect(change([a, b], [a, c]))
      .to.include('[1, id c]: added {id: "c"')
      .and.include("[1, id b]: removed");
  });

  it("covers Maps, Sets, repeated values and appended text", () => {
    expect(change({ map: new Map([[1, "x"]]) }, { map: new Map([[1, "y"]]) })).to.equal('map.1: "x" → "y"');
    expect(change(new Set([1]), new Set([1, 2]))).to.equal("[1]: added 2");
    expect(change([0, 0], [0, 0, 0])).to.equal("[2]: added 0");
    expect(change("x".repeat(200), `${"x".repeat(200)}!`)).to.equal('value: appended "!"');
  });

  it("hides secrets, and counts the differences that it leaves out", () => {
    expect(change({ token: { a: "old" } }, { token: { a: "new" } })).to.equal("token: <hidden>");
    const numbers = (start: number) => Array.from({ length: 80 }, (_, index) => start + index);
    expect(change(numbers(0), numbers(100)))
      .to.include("and 79 more")
      .and.include("30 more parts, not kept");
  });
});

describe("inspect()", () => {
  it("says what is wrong without a connection, and without a page", async () => {
    expect(() => inspect(Promise.resolve() as never)).to.throw(RMIConfigurationError, "Did you await connect()?");
    const { client } = await inMemory({});
    expect(() => inspect(client)).to.throw(RMIConfigurationError, "needs a page");
  });
});
