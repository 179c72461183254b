import { expect } from "chai";
import { SingleClassResolver, defineValueClass, isRemoteObject, remote } from "farcall";
import { inMemory } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

const echo = (value: unknown) => value;
const echoing = async (options = {}) => (await inMemory({ echo }, options, options)).api;

describe("a subclass of a built-in", () => {
  it("arrives as structuredClone would copy it", async () => {
    const values = [
      class Rows extends Array {}.from([1, { a: 2 }]),
      Object.assign(new (class Rows extends Array {})(2), { count: 2 }),
      new (class Index extends Map<number, number> {})([[1, 2]]),
      new (class Tags extends Set {})(["a"]),
      new (class Day extends Date {})(5),
      new (class Pattern extends RegExp {})("a", "g"),
      new (class Samples extends Float32Array {})([0.5]),
      new (class Bytes extends Uint8Array {})([1]),
    ];
    const api = await echoing();
    for (const value of values) {
      const [arrived, clone] = [await api.echo(value), structuredClone(value)];
      expect([arrived, arrived.constructor]).to.deep.equal([clone, clone.constructor]);
    }
  });

  it("is sent by its entries, whatever it iterates over", async () => {
    class Values extends Map<number, any> {
      override [Symbol.iterator]() {
        return this.values();
      }
    }
    expect(await (await echoing()).echo(new Values([[1, 2]]))).to.deep.equal(new Map([[1, 2]]));
  });

  it("is still shared under autoRemote", async () => {
    const { api } = await inMemory({ get: () => new (class Index extends Map {})() }, { autoRemote: true });
    expect(isRemoteObject(await api.get())).to.equal(true);
  });

  it("is still refused if it extends a value class, whose write may hide something", async () => {
    class Secrets extends Map {}
    defineValueClass(Secrets, "subclasses.Secrets", { write: ({ size }) => size, read: () => new Secrets() });
    const error = await rejection((await echoing()).echo(new (class More extends Secrets {})()));
    expect(error.message).to.include("an instance of More");
  });

  it("does not include an object that inherits methods from an object without a prototype", async () => {
    const value = Object.create(Object.assign(Object.create(null), { destroy() {} }));
    expect((await rejection((await echoing()).echo(value))).message).to.include("an instance of");
  });
});

describe("a value class", () => {
  it("may be a function whose prototype does not name it", async () => {
    function Point(this: any) {
      this.x = 1;
    }
    Point.prototype = {
      twice(this: any) {
        return 2 * this.x;
      },
    };
    defineValueClass(Point as any, "subclasses.Point");
    const resolver = new SingleClassResolver("renamed", Point as any);
    for (const options of [{}, { resolver }]) {
      expect((await (await echoing(options)).echo(new Point())).twice()).to.equal(2);
    }
  });

  it("cannot be a function without a prototype", () => {
    expect(() => defineValueClass(() => ({}), "subclasses.Arrow")).to.throw("needs a class");
  });

  it("covers its subclasses if it says so, except those with a name of their own", async () => {
    class Shape {
      sides = 0;
    }
    class Square extends Shape {}
    class Circle extends Shape {}
    defineValueClass(Shape, "subclasses.Shape", { subclasses: true });
    defineValueClass(Circle, "subclasses.Circle");
    const api = await echoing({ autoRemote: true });
    const arrived = await api.echo([new Square(), new Circle(), new (class Tile extends Square {})()]);
    expect(arrived.map((shape) => shape.constructor)).to.deep.equal([Shape, Circle, Shape]);
  });
});

describe("the mark of remote()", () => {
  const makeCounter = () => ({
    count: 0,
    next() {
      return ++this.count;
    },
  });
  const use = (given: any) => (isRemoteObject(given) ? given.next() : "a copy");

  it("shows through any Proxy", async () => {
    class Counter {
      next() {
        return 1;
      }
    }
    const { api } = await inMemory({ use });
    for (const object of [makeCounter(), new Counter()]) {
      expect(await api.use(new Proxy(new Proxy(remote(object), {}), {}))).to.equal(1);
    }
  });

  it("is not inherited, spread or listed", async () => {
    const counter = remote(makeCounter());
    const { api } = await inMemory({ use });
    expect([await api.use({ ...counter }), await api.use(Object.create(counter))]).to.deep.equal(["a copy", "a copy"]);
    expect(Object.keys(counter)).to.deep.equal(["count", "next"]);
  });

  it("on a Proxy does not share the object that the Proxy guards", async () => {
    const target = makeCounter();
    const { api } = await inMemory({ use });
    expect([await api.use(remote(new Proxy(target, {}))), await api.use(target)]).to.deep.equal([1, "a copy"]);
  });

  it("holds on a frozen object", async () => {
    expect(await (await inMemory({ use })).api.use(remote(Object.freeze({ next: () => 1 })))).to.equal(1);
  });
});
