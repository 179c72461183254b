import { expect } from "chai";
import {
  ClassResolverRegistry,
  RMICacheResult,
  RMIConfigurationError,
  RMISerialize,
  RMIStub,
  RMITransferError,
  RemoteObject,
  SingleClassResolver,
  defaultClassResolver,
  defineValueClass,
  isRemoteObject,
} from "farcall";
import { inMemory, untilEmpty } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

let constructed = 0;

@RMISerialize("test.Point")
class Point {
  next: unknown;
  constructor(
    readonly x: number,
    readonly y: number,
  ) {
    constructed++;
  }
  get length() {
    return Math.hypot(this.x, this.y);
  }
}

@RMISerialize("test.Money", { write: (money: Money) => money.cents, read: (cents: bigint) => new Money(cents) })
class Money {
  readonly #cents: bigint;
  constructor(cents: bigint) {
    if (cents < 0) throw new RangeError("negative");
    this.#cents = cents;
  }
  get cents(): bigint {
    return this.#cents;
  }
}

@RMISerialize("test.Overdrawn")
class Overdrawn extends RangeError {
  override name = "Overdrawn";
  constructor(readonly missing: Money) {
    super("too little", { cause: "why" });
  }
}

const echo = { echo: (value: unknown) => value };

describe("a value class", () => {
  it("arrives as itself, with its own fields, and without its constructor running", async () => {
    const { api } = await inMemory(echo);
    const point = new Point(3, 4);
    point.next = point;
    constructed = 0;
    const [copy, again] = await api.echo([point, new Map([[point, 1]])]);
    expect(copy).to.be.instanceOf(Point).and.include({ x: 3, y: 4, length: 5, next: copy }).and.not.equal(point);
    expect([again.get(copy), constructed]).to.deep.equal([1, 0]);
  });

  it("goes through write and read, once for each instance", async () => {
    const money = new Money(5n);
    const [first, second] = await (await inMemory(echo)).api.echo([money, money]);
    expect(first).to.be.instanceOf(Money).and.equal(second).and.include({ cents: 5n });
  });

  it("can be part copy and part proxy", async () => {
    class Row {
      constructor(
        readonly id: number,
        readonly load: () => unknown,
      ) {}
    }
    defineValueClass(Row, "test.Row", {
      write: ({ id, load }) => ({ id, load }),
      read: ({ id, load }) => new Row(id, load),
    });
    const row = await (await inMemory({ row: () => new Row(7, () => "body") })).api.row();
    expect(row).to.be.instanceOf(Row).and.include({ id: 7 });
    expect([isRemoteObject(row), isRemoteObject(row.load), await row.load()]).to.deep.equal([false, true, "body"]);
  });

  it("fails one call when write or read throws, and releases its references", async () => {
    class Fussy {
      constructor(readonly step: string) {}
    }
    defineValueClass(Fussy, "test.Fussy", {
      write: ({ step }) => (step === "write" ? expect.fail("no") : step),
      read: () => expect.fail("unreadable"),
    });
    const { api, client, served } = await inMemory(echo);
    for (const [step, text] of Object.entries({ write: "arguments[0][1]", read: "unreadable" })) {
      const error = await rejection(api.echo([() => {}, new Fussy(step)]));
      expect(error).to.be.instanceOf(RMITransferError).and.include({ outcome: "not-run" });
      expect(error.message).to.include(text);
    }
    await untilEmpty([client, served]);
    expect(await api.echo(1)).to.equal(1);
  });

  it("refuses a cycle through read, a field that hides a member, and a subclass without a name", async () => {
    class Box {
      content: unknown = this;
    }
    defineValueClass(Box, "test.Box", { write: (box) => [box.content], read: () => new Box() });
    const hiding = Object.defineProperty(new Point(1, 1), "length", { value: 0, enumerable: true });
    const { api } = await inMemory(echo);
    for (const value of [new Box(), hiding, new (class extends Point {})(1, 1)]) {
      expect(await rejection(api.echo(value))).to.be.instanceOf(RMITransferError);
    }
  });

  it("that is an error is thrown as itself, as are its subclasses", async () => {
    class Worse extends Overdrawn {}
    const { api } = await inMemory({ pay: (worse) => Promise.reject(new (worse ? Worse : Overdrawn)(new Money(2n))) });
    for (const worse of [false, true]) {
      const error = await rejection(api.pay(worse));
      expect(error).to.be.instanceOf(Overdrawn).and.include({ name: "Overdrawn", message: "too little", cause: "why" });
      expect(error.missing.cents).to.equal(2n);
    }
  });

  it("is refused when it is defined, if it could not arrive whole", () => {
    const refused = [
      () => defineValueClass(class {}, ""),
      () => defineValueClass(class {}, "test.Half", { write: () => 1 } as never),
      () => defineValueClass(class extends RemoteObject {}, "test.Shared"),
      ...[Map, Array, Date, Uint8Array].map(
        (Base: any) => () => defineValueClass(class extends Base {}, "test.Exotic"),
      ),
    ];
    for (const define of refused) expect(define).to.throw(RMIConfigurationError);
  });

  it("may extend a built-in, with write and read", async () => {
    class Tags extends Set<string> {}
    defineValueClass(Tags, "test.Tags", { write: (tags) => [...tags], read: (tags) => new Tags(tags) });
    const tags = await (await inMemory(echo)).api.echo(new Tags(["a"]));
    expect(tags).to.be.instanceOf(Tags).and.have.keys("a");
  });
});

describe("resolvers", () => {
  @RMIStub("test.Clock")
  class Clock {
    #ticks = 0;
    @RMICacheResult()
    async tick() {
      return ++this.#ticks;
    }
  }

  for (const side of ["callee", "caller"]) {
    it(`fail one call for a class that the ${side} does not know, and follow changes on a live connection`, async () => {
      const resolver = new ClassResolverRegistry();
      const options = side === "callee" ? [{ resolver }, {}] : [{}, { resolver }];
      const { api, client, served } = await inMemory(echo, ...options);
      const single = new SingleClassResolver("test.Point", Point);
      const expectUnknown = async () => {
        const [bad, good] = [api.echo([new Point(3, 4)]), api.echo(1)];
        const error = await rejection(bad);
        expect(error).to.be.instanceOf(RMITransferError);
        expect(error.outcome).to.equal(side === "callee" ? "not-run" : "ran");
        expect(error.message).to.include("test.Point").and.include("resolver");
        expect(await good).to.equal(1);
      };
      await expectUnknown();
      resolver.register(single);
      expect(await api.echo(new Point(3, 4))).to.be.instanceOf(Point);
      expect([resolver.unregister(single), resolver.unregister(single)]).to.deep.equal([true, false]);
      await expectUnknown();
      await untilEmpty([client, served]);
    });
  }

  it("give a plain proxy for an unknown stub, unless `stub` asks for it, and the class once it is known", async () => {
    const resolver = new ClassResolverRegistry();
    const { api } = await inMemory({ clock: () => new Clock() }, {}, { resolver });
    const plain = await api.clock();
    expect([plain instanceof Clock, await plain.tick(), await plain.tick()]).to.deep.equal([false, 1, 2]);
    resolver.register(defaultClassResolver);
    const known = await api.clock();
    expect([known instanceof Clock, await known.tick(), await known.tick()]).to.deep.equal([true, 1, 1]);

    const asked = await inMemory(new Clock(), {}, { resolver: new ClassResolverRegistry(), stub: Clock });
    expect(asked.api).to.be.instanceOf(Clock);
  });

  it("fall back on the nearest stub that they know", async () => {
    @RMIStub("test.AlarmClock")
    class AlarmClock extends Clock {
      async ring() {
        return "ring";
      }
    }
    const { api } = await inMemory(new AlarmClock(), {}, { resolver: new SingleClassResolver("test.Clock", Clock) });
    expect(api).to.be.instanceOf(Clock).and.not.instanceOf(AlarmClock);
    expect(await api.ring()).to.equal("ring");
  });

  it("give an unknown error class as its built-in base, and can name one that has no decorator", async () => {
    class Plain extends Error {}
    const resolver = new SingleClassResolver("test.Plain", Plain);
    const root = { known: () => Promise.reject(new Plain()), unknown: () => Promise.reject(new Overdrawn(1 as never)) };
    const { api } = await inMemory(root, { resolver }, { resolver });
    expect(await rejection(api.known())).to.be.instanceOf(Plain);
    const unknown = await rejection(api.unknown());
    expect(unknown).to.be.instanceOf(RangeError).and.not.instanceOf(Overdrawn);
    expect(unknown.name).to.equal("Overdrawn");
  });

  it("can map one name to another class on each side", async () => {
    class Vector {}
    defineValueClass(Vector, "test.Vector");
    const root = { check: (value: unknown) => [value instanceof Vector, value] };
    const { api } = await inMemory(root, { resolver: new SingleClassResolver("test.Point", Vector) });
    const [wasVector, back] = await api.check(new Point(3, 4));
    expect([wasVector, back instanceof Point, back.length]).to.deep.equal([true, true, 5]);
  });

  it("never let a value's name build a class that is no value class", async () => {
    const { api } = await inMemory(echo, { resolver: new SingleClassResolver("test.Point", Clock) });
    expect(await rejection(api.echo(new Point(1, 1)))).to.be.instanceOf(RMITransferError);
  });

  it("are asked in the order in which they were registered", () => {
    const registry = new ClassResolverRegistry(new SingleClassResolver("test.Point", Money), defaultClassResolver);
    expect([registry.getClass("test.Point"), registry.getClass("test.Clock")]).to.have.ordered.members([Money, Clock]);
    expect([registry.getName(Money), registry.getName(Date)]).to.deep.equal(["test.Point", undefined]);
  });
});
