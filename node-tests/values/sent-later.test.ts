import { expect } from "chai";
import { defineValueClass, isRemoteObject, remote, transfer, withOptions } from "farcall";
import { deployment } from "../support/deploys.js";
import { nextEvent, until } from "../support/waiting.js";

class Note {
  constructor(readonly self?: object) {}
}
defineValueClass(Note, "later.Note", { write: (note) => remote(note) as object, read: (self) => new Note(self) });

const makeValues = () => [
  new Headers({ a: "1" }),
  new Note(),
  new (ArrayBuffer as any)(1, { maxByteLength: 2 }),
  transfer(new Uint8Array(100_000).fill(3)),
];

function describeValues([headers, note, buffer, bytes]: any[]) {
  return [headers.get("a"), isRemoteObject(note.self), buffer.resizable, bytes[99_999]];
}

describe("Fetch types, an instance that shares itself, and resizable and transferred bytes arrive the same", () => {
  it("in a call that is held for the next session", async () => {
    const take = async (values: any[], response: Response) => [...describeValues(values), await response.text()];
    const world = await deployment(() => ({ root: { take } }));
    const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
    world.down();
    await nextEvent(client, "state");
    const call = client.root.take(makeValues(), new Response("body"));
    await world.up();
    expect(await call).to.deep.equal(["1", true, true, 3, "body"]);
  });

  it("in an idempotent call that is sent again", async () => {
    let runs = 0;
    const take = (values: any[]) => (++runs === 1 ? new Promise(() => {}) : describeValues(values));
    const world = await deployment(() => ({ root: { take } }));
    const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
    const call = withOptions(client.root, { idempotent: true }).take(makeValues());
    await until(() => runs === 1);
    world.crash();
    await world.up();
    expect(await call).to.deep.equal(["1", true, true, 3]);
  });
});
