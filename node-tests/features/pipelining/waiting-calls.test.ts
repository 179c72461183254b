// A call that waits, on either side, behaves as if it had started when it was made.
import { expect } from "chai";
import { RMITimeoutError, RemoteObject, defineValueClass, memoryTransportPair, onUnreferenced } from "farcall";
import { pipeline, release, withOptions, type ConnectOptions } from "farcall";
import { connect as connectCore } from "farcall/core";
import { afterTest } from "../../support/clean-up.js";
import { inMemory, overSocket, startClient, tables, untilEmpty } from "../../support/connections.js";
import { collect, collectUntil, deferred, rejection } from "../../support/waiting.js";

const pipe = (proxy): any => pipeline(proxy);

class Label {
  constructor(public text: string) {}
}
defineValueClass(Label, "test.waiting.Label", { write: ({ text }) => text, read: (text) => new Label(`${text}!`) });

class Sheet extends RemoteObject {
  closed = false;
  save(text: string) {
    return this.closed ? "closed" : `saved ${text}`;
  }
  [onUnreferenced]() {
    this.closed = true;
  }
}

class Editor extends RemoteObject {
  readonly rendering = deferred();
  readonly saved: unknown[] = [];
  open() {
    return new Sheet();
  }
  folder() {
    return { sheets: [new Sheet()] };
  }
  render() {
    return this.rendering.promise;
  }
  async later() {
    await this.rendering.promise;
    return new Editor();
  }
  save(sheet: Sheet, text: string) {
    return sheet.save(text);
  }
  saveFirst({ sheets }, text: string) {
    return sheets[0].save(text);
  }
  show(...values: unknown[]) {
    this.saved.push(values);
    return JSON.stringify(values);
  }
  never() {
    return new Promise(() => {});
  }
}

async function meet(isForeign: boolean, options: ConnectOptions = {}) {
  const editor = new Editor();
  const { api, client, served } = await overSocket(editor, {}, options);
  const text = pipe(isForeign ? (await inMemory(editor)).api : api).render();
  return { editor, api, client, served, text };
}

for (const isForeign of [false, true]) {
  describe(`a call that waits for a pending result of ${isForeign ? "another" : "its own"} connection`, () => {
    it("survives a collection of the results that it needs, which are freed afterwards", async () => {
      const { editor, api, client, served, text } = await meet(isForeign);
      const calls = (() => [pipe(api).save(pipe(api).open(), text), pipe(api).open().save(text)].map(toPromise))();
      await api.show();
      await collect();
      // Only the callee holds the sheet that is an argument by now.
      if (!isForeign) await collectUntil(() => tables(served)[0] <= 1);
      editor.rendering.resolve("text");
      expect(await Promise.all(calls)).to.deep.equal(["saved text", "saved text"]);
      calls.length = 0;
      await untilEmpty([client, served], collectUntil);
    });

    const uses: Record<string, (api, text) => Promise<[call: unknown, proxy: unknown]>> = {
      async "its target"(api, text) {
        const sheet = await api.open();
        return [pipe(sheet).save(text), sheet];
      },
      async "an argument"(api, text) {
        const sheet = await api.open();
        return [pipe(api).save(sheet, text), sheet];
      },
      async "its pending target"(api, text) {
        const sheet = pipe(api).open();
        return [sheet.save(text), await sheet];
      },
      async "a pending argument"(api, text) {
        const sheet = pipe(api).open();
        return [pipe(api).save(sheet, text), await sheet];
      },
      async "an object inside a pending argument"(api, text) {
        const folder = pipe(api).folder();
        return [pipe(api).saveFirst(folder, text), (await folder).sheets[0]];
      },
    };
    for (const [what, use] of Object.entries(uses)) {
      it(`survives a later release of ${what}, which then takes effect`, async () => {
        const { editor, api, client, served, text } = await meet(isForeign);
        const [call, proxy] = await use(api, text);
        release(proxy);
        await api.show();
        editor.rendering.resolve("text");
        expect(await call).to.equal("saved text");
        await untilEmpty([client, served]);
      });
    }

    it("captures its other arguments when it is made", async () => {
      const { editor, api, text } = await meet(isForeign);
      const [list, bytes, label] = [[1], new Uint8Array([1]), new Label("old")];
      const calls = [api, pipe(api)].map((target) => target.show({ list, text }, bytes, label));
      list[0] = bytes[0] = 2;
      label.text = "new";
      editor.rendering.resolve("text");
      for (const call of calls) expect(await call).to.equal('[{"list":[1],"text":"text"},{"0":1},{"text":"old!"}]');
    });

    it("times out by its own option or its connection's, and then does not run", async () => {
      const { editor, api, text } = await meet(isForeign);
      const other = await overSocket(editor, {}, { timeout: 5 });
      for (const call of [withOptions(api, { timeout: 5 }).show(text), pipe(other.api).show(text)]) {
        const error = await rejection(call);
        expect(error).to.be.instanceOf(RMITimeoutError);
        if (isForeign) expect(error.outcome).to.equal("not-run");
      }
      await api.open();
      editor.rendering.resolve("text");
      await text;
      await Promise.all([api.open(), withOptions(other.api, { timeout: Infinity }).open()]);
      expect(editor.saved).to.deep.equal([]);
    });
  });
}

function toPromise(pending: Promise<unknown>) {
  return new Promise((resolve, reject) => void pending.then(resolve, reject));
}

describe("a call that has waited here", () => {
  it("has only the rest of its time-out", async () => {
    const { editor, api, text } = await meet(true);
    const call = pipe(withOptions(api, { timeout: 300 })).never(text);
    setTimeout(() => editor.rendering.resolve(), 30);
    const { message } = await rejection(call);
    expect(message).to.match(/did not come within the timeout of 300 ms|no reply came within the timeout of (?!300)/);
  });
});

describe("a call on a result that its callee does not keep", () => {
  async function meetCore() {
    const editor = new Editor();
    const [near, far] = memoryTransportPair();
    const [client, served] = await Promise.all([
      startClient(near),
      connectCore(far, { root: editor, closeTimeout: 0 }),
    ]);
    afterTest(() => served.closeWait());
    return { editor, api: client.root };
  }

  it("captures its arguments and holds its proxies when it is made", async () => {
    const { editor, api } = await meetCore();
    const [list, sheet] = [[1], await api.open()];
    const later = pipe(api).later();
    const calls = [later.show(list), later.save(sheet, "text")];
    list[0] = 2;
    release(sheet);
    editor.rendering.resolve();
    expect(await Promise.all(calls)).to.deep.equal(["[[1]]", "saved text"]);
  });
});
