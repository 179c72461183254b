/** @jest-environment jsdom */
// oxlint-disable typescript/await-thenable -- `act` gives a thenable, though its types say so only for a known function.
const { act, configure, renderHook: render, waitFor } = require("@testing-library/react");
const { RemoteObject, Topic, currentCall, isRemoteObject } = require("farcall");
const { useConnectionState, useRemote, useStream } = require("farcall/react");
const { connectForTest } = require("farcall/testing");
const { Activity, createElement } = require("react");

configure({ reactStrictMode: true, asyncUtilTimeout: 20_000 });

class Room extends RemoteObject {
  #name;
  constructor(name) {
    super();
    this.#name = name;
  }
  name() {
    return this.#name;
  }
}

let test, api, served, news, lobby, calls, sessions, gate, running, failing;

async function* ticks(first, signal) {
  running++;
  try {
    yield first;
    await new Promise((resolve) => (signal.aborted ? resolve() : signal.addEventListener("abort", resolve)));
  } finally {
    running--;
  }
}

function makeRoot(connection) {
  served = connection;
  const session = ++sessions;
  return {
    session: () => (failing ? Promise.reject(new RangeError("gone")) : session),
    room: (name) => new Room(name),
    lobby: () => lobby,
    house: () => ({ session, rooms: [new Room("a"), new Map([["b", new Room("b")]])] }),
    slowly: async (name) => (await gate.opened, new Room(name)),
    slowTicks: async () => ((signal) => gate.opened.then(() => ticks(1, signal)))(currentCall().signal),
    watch: (listener) => news.subscribe(listener),
    ticks: (name = "") => ticks(name + session, currentCall().signal),
    async *list(items, fails) {
      yield* items;
      if (fails) throw new RangeError("broken");
    },
  };
}

beforeEach(async () => {
  [news, lobby, calls, sessions, running, failing] = [new Topic(), new Room("lobby"), [], 0, 0, false];
  gate = {};
  gate.opened = new Promise((resolve) => (gate.open = resolve));
  const incoming = (call, next) => (calls.push(call.method), next());
  test = await connectForTest({ root: makeRoot, interceptors: { incoming }, onCallError() {} });
  api = test.root;
  // Replies come when they come, as in a page.
  globalThis.IS_REACT_ACT_ENVIRONMENT = false;
  jest.spyOn(console, "error").mockClear();
});

afterEach(async () => {
  await act(test.close);
  expect(console.error).not.toHaveBeenCalled();
});

const loaded = (result) => waitFor(() => expect(result.current.loading).toBe(false));
const LOADING = { value: undefined, error: undefined, loading: true };

/** No garbage is collected here, so what is freed was given back. A new session would ask for it again. */
async function expectNothingLeft() {
  await waitFor(() => {
    const { exports, liveValues } = served.statistics;
    expect({ exports, liveValues, listeners: news.size, running }).toEqual({
      exports: 0,
      liveValues: 0,
      listeners: 0,
      running: 0,
    });
  });
  calls.length = 0;
  await test.restart();
  await api.session();
  expect(calls).toEqual(["session"]);
}

describe("useConnectionState", () => {
  it("follows the connection that it is given, if any", async () => {
    const { result, rerender } = render(useConnectionState);
    const seen = [result.current];
    rerender(test.connection);
    let back;
    for (const step of [() => {}, () => void (back = test.cut()), () => back, test.close]) {
      await act(step);
      seen.push(result.current);
    }
    expect(seen).toEqual(["reconnecting", "open", "reconnecting", "open", "closed"]);
  });
});

describe("useRemote", () => {
  it("waits for a connection, and calls once under StrictMode", async () => {
    const { result, rerender } = render((connection) => useRemote(connection, () => api.session(), []));
    await api.room("sent after any call of the hook's");
    expect([result.current, calls]).toEqual([LOADING, ["room"]]);
    rerender(test.connection);
    await loaded(result);
    const { result: second } = render(() => useRemote(test.connection, () => api.session(), []));
    await loaded(second);
    expect([result.current, calls]).toEqual([
      { value: 1, error: undefined, loading: false },
      ["room", "session", "session"],
    ]);
  });

  it("shows new data after a restart, beside the proxies that it gave before", async () => {
    const { result, unmount } = render(() => useRemote(test.connection, () => api.house(), []));
    await loaded(result);
    const [a, more] = result.current.value.rooms;
    for (const session of [2, 3]) {
      await act(test.restart);
      await waitFor(() => expect(result.current.value.session).toBe(session));
      const { rooms } = result.current.value;
      expect([rooms[0] === a, rooms[1].get("b") === more.get("b")]).toEqual([true, true]);
      expect([await a.name(), await more.get("b").name()]).toEqual(["a", "b"]);
    }
    unmount();
    await expectNothingLeft();
  });

  it("follows a list that grows and empties, and keeps the newcomers too", async () => {
    let length = 1;
    const fetchRooms = () => Promise.all(Array.from({ length }, (_, index) => api.room(index)));
    const { result, unmount } = render(() => useRemote(test.connection, fetchRooms, []));
    await loaded(result);
    for (length of [2, 3, 0, 1]) {
      const before = result.current.value.slice(0, length);
      await act(test.restart);
      await waitFor(() => expect(result.current.value).toHaveLength(length));
      for (const [index, room] of before.entries()) expect(result.current.value[index]).toBe(room);
      for (const [index, room] of result.current.value.entries()) expect(await room.name()).toBe(index);
    }
    unmount();
    await expectNothingLeft();
  });

  it("keeps a stream inside its value going", async () => {
    const { result, unmount } = render(() =>
      useRemote(test.connection, async () => ({ ticks: await api.ticks(), session: await api.session() }), []),
    );
    await loaded(result);
    const { ticks } = result.current.value;
    for (const session of [1, 2, 3]) {
      await waitFor(() => expect(result.current.value.session).toBe(session));
      expect([result.current.value.ticks === ticks, (await ticks.next()).value]).toEqual([true, `${session}`]);
      if (session < 3) await act(test.restart);
    }
    unmount();
    await expectNothingLeft();
  });

  it("shows an error if it is mounted in a long outage, and recovers when that ends", async () => {
    await test.close();
    let admission;
    test = await connectForTest(
      { root: makeRoot, authenticate: () => admission },
      { reconnect: { resumeWindow: 0, holdCalls: 20 } },
    );
    admission = gate.opened;
    const back = test.restart();
    const { result } = render(() => useRemote(test.connection, () => test.root.session(), []));
    await waitFor(() => expect(result.current.error?.code).toBe("RMI_IO_FAILURE"));
    gate.open();
    await act(() => back);
    await waitFor(() => expect(result.current).toEqual({ value: 3, error: undefined, loading: false }));
  });

  it("never shows what other deps gave, even if that comes late", async () => {
    const seen = [];
    const useRoom = (name) => {
      const state = useRemote(
        test.connection,
        async () => ({ name, room: await api[name === "slow" ? "slowly" : "room"](name) }),
        [name],
      );
      if (state.value) seen.push(`${name} ${state.value.name}`);
      return state;
    };
    const { result, rerender, unmount } = render(useRoom, { initialProps: "first" });
    await loaded(result);
    rerender("slow");
    await waitFor(() => expect(calls).toContain("slowly"));
    rerender("last");
    await loaded(result);
    gate.open();
    await act(() => api.session());
    expect(new Set(seen)).toEqual(new Set(["first first", "last last"]));
    unmount();
    await expectNothingLeft();
  });

  it("subscribes again after a restart, and unsubscribes at the unmount", async () => {
    const listener = jest.fn();
    const { result, unmount } = render(() => useRemote(test.connection, () => api.watch(listener), []));
    await loaded(result);
    await act(test.restart);
    await waitFor(() => expect([calls, news.size]).toEqual([["watch", "watch"], 1]));
    news.publish("hello");
    await waitFor(() => expect(listener.mock.calls).toEqual([["hello"]]));
    unmount();
    await expectNothingLeft();
  });

  it("undoes what arrives after the unmount, and fires the signal", async () => {
    let signal;
    const subscribe = async (given) => ((signal = given), await gate.opened, api.watch(() => {}));
    const hooks = [subscribe, () => api.slowly("a"), async () => ({ ticks: await api.slowTicks() })];
    const { unmount } = render(() => hooks.map((recipe) => useRemote(test.connection, recipe, [])));
    await waitFor(() => expect(calls).toEqual(["slowly", "slowTicks"]));
    unmount();
    expect(signal.aborted).toBe(true);
    gate.open();
    await waitFor(() => expect(calls).toContain("watch"));
    await expectNothingLeft();
  });

  it("leaves alone the proxies that others hold: the same object, the root, and those of other hooks", async () => {
    const useLobby = () => useRemote(test.connection, () => api.lobby(), []);
    const [first, second] = [render(useLobby), render(useLobby)];
    await loaded(second.result);
    const room = second.result.current.value;
    const third = render(() => useRemote(test.connection, () => ({ api, room }), [room]));
    await loaded(third.result);
    await act(test.restart);
    await room.name();
    first.unmount();
    third.unmount();
    await act(test.restart);
    expect([await room.name(), await api.session()]).toEqual(["lobby", 3]);
    second.unmount();
    await expectNothingLeft();
  });

  it("gives the error of the first run, and of a later one beside the last value", async () => {
    const useSession = () => useRemote(test.connection, () => api.session(), []);
    const later = render(useSession).result;
    await loaded(later);
    failing = true;
    const first = render(useSession).result;
    await loaded(first);
    expect(first.current).toEqual({ value: undefined, error: new RangeError("gone"), loading: false });
    await act(test.restart);
    await waitFor(() => expect(later.current).toEqual({ value: 1, error: new RangeError("gone"), loading: false }));
  });

  it("loads through a restart that overtakes its first run", async () => {
    const { result } = render(() => useRemote(test.connection, () => api.slowly("a"), []));
    await waitFor(() => expect(calls).toContain("slowly"));
    await act(test.restart);
    gate.open();
    await loaded(result);
    expect([result.current.error, isRemoteObject(result.current.value)]).toEqual([undefined, true]);
  });

  it("lets go while an Activity is hidden, and asks again when it is shown", async () => {
    let mode = "visible";
    const wrapper = ({ children }) => createElement(Activity, { mode }, children);
    const { result, rerender } = render(() => useRemote(test.connection, () => api.room("a"), []), { wrapper });
    await loaded(result);
    const before = result.current.value;
    mode = "hidden";
    rerender();
    await expectNothingLeft();
    mode = "visible";
    rerender();
    expect(result.current.value).not.toBe(before);
    await loaded(result);
    expect(await result.current.value.name()).toBe("a");
  });
});

describe("useStream", () => {
  it("shows the latest item through a cut and a restart, and stops each stream that it leaves", async () => {
    const useTicks = (name) => useStream(test.connection, () => api.ticks(name), [name]);
    const { result, rerender, unmount } = render(useTicks, { initialProps: "a" });
    await loaded(result);
    await act(test.cut);
    expect([result.current.value, calls]).toEqual(["a1", ["ticks"]]);
    await act(test.restart);
    await waitFor(() => expect(result.current.value).toBe("a2"));
    rerender("b");
    expect(result.current).toEqual(LOADING);
    await waitFor(() => expect([result.current.value, running]).toEqual(["b2", 1]));
    unmount();
    await expectNothingLeft();
  });

  it("keeps the last item of a stream that ends or fails, and stops loading if there is none", async () => {
    const cases = [[[1, 2]], [[1], true], [[]]];
    const { result } = render(() => cases.map((args) => useStream(test.connection, () => api.list(...args), [])));
    await waitFor(() =>
      expect(result.current).toEqual([
        { value: 2, error: undefined, loading: false },
        { value: 1, error: new RangeError("broken"), loading: false },
        { value: undefined, error: undefined, loading: false },
      ]),
    );
  });

  it("stops a stream that arrives after the unmount", async () => {
    const { unmount } = render(() => useStream(test.connection, () => api.slowTicks(), []));
    await waitFor(() => expect(calls).toContain("slowTicks"));
    unmount();
    gate.open();
    await api.session();
    await expectNothingLeft();
  });

  it("says so if the recipe gives no stream", async () => {
    const { result, unmount } = render(() => useStream(test.connection, () => api.room("a"), []));
    await loaded(result);
    expect(result.current.error.message).toMatch(/useStream.*useRemote/);
    unmount();
    await expectNothingLeft();
  });
});
