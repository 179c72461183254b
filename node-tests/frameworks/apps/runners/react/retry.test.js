/** @jest-environment jsdom */
// oxlint-disable typescript/await-thenable -- `act` returns a thenable, though its types say so only for a known function.
const { act, configure, renderHook: render, waitFor } = require("@testing-library/react");
const { useRemote, useStream } = require("farcall/react");
const { connectForTest } = require("farcall/testing");

configure({ reactStrictMode: true, asyncUtilTimeout: 20_000 });

const down = new RangeError("the database is down");
let test, api, failing, calls, breakStream;

const root = {
  count: () => (calls++, failing ? Promise.reject(down) : calls),
  async *counts() {
    yield await root.count();
    await new Promise((_, reject) => (breakStream = () => reject(down)));
  },
};

beforeEach(async () => {
  [failing, calls, breakStream] = [false, 0, undefined];
  test = await connectForTest({ root, onCallError() {} });
  api = test.root;
  globalThis.IS_REACT_ACT_ENVIRONMENT = false;
});

afterEach(() => act(test.close));

const shows = (result, state) => waitFor(() => expect(result.current).toEqual({ loading: false, ...state() }));

const hooks = {
  useRemote: [(options) => useRemote(test.connection, () => api.count(), [], options), () => act(test.restart)],
  useStream: [
    (options) => useStream(test.connection, () => api.counts(), [], options),
    () => waitFor(() => breakStream()),
  ],
};

for (const [name, [useCount, interrupt]] of Object.entries(hooks)) {
  describe(name, () => {
    it("retries the first run and a later failure, and shows the error meanwhile", async () => {
      failing = true;
      const { result } = render(() => useCount({ retry: true }));
      await shows(result, () => ({ error: down }));
      failing = false;
      await shows(result, () => ({ value: calls }));
      const { value } = result.current;
      failing = true;
      await interrupt();
      await shows(result, () => ({ value, error: down }));
      failing = false;
      await shows(result, () => ({ value: calls }));
    });

    it("stops when the function says no", async () => {
      failing = true;
      const attempts = [];
      const { result } = render(() => useCount({ retry: (_, attempt) => attempts.push(attempt) < 2 }));
      await waitFor(() => expect(attempts).toEqual([1, 2]));
      await shows(result, () => ({ error: down }));
      expect(calls).toBe(2);
    });

    it("runs again on retry(), and keeps the last value meanwhile", async () => {
      const { result, unmount } = render(() => useCount());
      await shows(result, () => ({ value: 1 }));
      const { retry } = result.current;
      failing = true;
      await interrupt();
      await shows(result, () => ({ value: 1, error: down }));
      failing = false;
      void act(() => retry());
      expect(result.current).toEqual({ value: 1, error: undefined, loading: true });
      await shows(result, () => ({ value: calls }));
      expect(result.current.retry).toBe(retry);
      unmount();
      const before = calls;
      retry();
      expect(await api.count()).toBe(before + 1);
    });
  });
}
