import { createHash } from "node:crypto";
import { expect } from "chai";
import {
  SingleClassResolver,
  RMICallForbiddenError,
  RemoteObject,
  checked,
  currentCall,
  defineValueClass,
  namespace,
  onUnreferenced,
  preEncode,
} from "farcall";
import { live } from "farcall/live";
import { z } from "zod";
import { linesOf, serverKinds, startJsonServer } from "../support/json-calls.js";
import { deferred, rejection, until } from "../support/waiting.js";

class Account {
  hash = "secret";
  constructor(readonly name: string) {}
}
defineValueClass(Account, "JsonAccount", { write: ({ name }) => ({ name }), read: ({ name }) => new Account(name) });

class Point {
  x = 1;
  toJSON() {
    return "not what a socket gets";
  }
}
defineValueClass(Point, "JsonPoint");

class NotFound extends Error {
  override name = "NotFound";
  status = 404;
  code = "no_such_issue";
  id = 7n;
}

class Lock extends RemoteObject {
  constructor(readonly log: unknown[]) {
    super();
  }
  [onUnreferenced]() {
    this.log.push("released");
  }
}

function api() {
  const log: unknown[] = [];
  const gate = deferred();
  const onlyAdmins = (call, next) => {
    if (call.connection.identity !== "admin") throw new RMICallForbiddenError("admins only");
    return next();
  };
  const root = {
    same: (...args: unknown[]) => (log.push(args), args),
    "größe €": () => 1,
    nothing() {},
    _hidden: () => log.push("hidden"),
    rename: checked([z.number(), z.object({ title: z.string() })], (id) => id),
    caller: () => ({ identity: currentCall()!.connection.identity, key: currentCall()!.key }),
    forms: () => [new Map([[1n, new Date(0)]]), new Set([NaN]), new Uint8Array([1, 2]), undefined, preEncode({ a: 1 })],
    classes: () => [new Account("ada"), new Point()],
    later: () => ({ n: Promise.resolve(1), file: new Blob(["hi"]), count: Promise.resolve(live(() => 2)) }),
    rows: () => live(() => [{ id: 1 }]),
    brokenRows: () => live(() => Promise.reject(new Error("the password is wrong"))),
    lock: () => ({ lock: new Lock(log) }),
    cycle: () => ((list: unknown[]) => (list.push(list), list))([]),
    inner: () => ({ items: new ReadableStream({ cancel: () => void log.push("cancelled") }) }),
    bomb: () => Array.from({ length: 40 }).reduce((inner) => [inner, inner], []),
    text: (length: number) => "é".repeat(length),
    find: () => Promise.reject(new NotFound("There is no issue 7")),
    fail: () => Promise.reject(Object.assign(new Error("the password is wrong"), { status: 400 })),
    wait() {
      currentCall()!.signal.addEventListener("abort", () => log.push("aborted"));
      log.push("waiting");
      return gate.promise;
    },
    async *count(to: number, fails?: boolean) {
      try {
        for (let n = 1; n <= to; n++) yield { n: (root.counted = n) };
        if (fails) throw new NotFound("gone");
      } finally {
        log.push("stopped");
      }
    },
    counted: 0,
    issues: namespace({ list: () => [1], admin: namespace({ wipe: () => "wiped" }, { interceptors: onlyAdmins }) }),
  };
  return { root, log, gate };
}

for (const kind of serverKinds) {
  describe(`plain JSON on an ${kind}`, () => {
    const start = async (options: object = {}) => {
      const made = api();
      const served = await startJsonServer(kind, { root: made.root, ...options });
      const untilFreed = () => until(() => served.server.statistics.heldBytes === 0);
      return { ...served, ...made, untilFreed };
    };

    it("calls a method with the array's elements, and leaves nothing behind", async () => {
      const { post, call, server, untilFreed } = await start();
      const response = await post("same?trace=1", '[1, {"__proto__": {"a": null}}]');
      expect(response.headers.get("content-type")).to.equal("application/json");
      expect(await response.text()).to.equal('[1,{"__proto__":{"a":null}}]\n');
      expect(await call("nothing")).to.deep.equal([200, null]);
      expect(await call(encodeURIComponent("größe €"))).to.deep.equal([200, 1]);
      expect((await call("text", "[400000]"))[1]).to.equal("é".repeat(400_000));
      await untilFreed();
      expect(server.statistics).to.include({ connections: 0, calls: 4, refusals: 0 });
    });

    it("is off by default, and works beside batches or without them", async () => {
      expect((await (await start({ httpJson: undefined })).post("nothing")).ok).to.equal(false);
      expect(await (await start()).client().issues.list()).to.deep.equal([1]);
      const { call, client } = await start({ httpBatch: false });
      expect(await call("issues.list")).to.deep.equal([200, [1]]);
      expect((await rejection(client().nothing())).message).to.include("`httpBatch: true`");
    });

    it("takes bodies as people send them", async () => {
      const { call } = await start();
      const bodies: [BodyInit, string][] = [
        ['\uFEFF ["é"]\r\n', "application/json"],
        ['["é"]', 'Application/JSON ; Charset="UTF-8"'],
        [Buffer.from('["é"]', "latin1"), "application/json;charset=iso-8859-1"],
        [Buffer.from('\uFEFF["é"]', "utf16le"), "application/json; charset=utf-16"],
      ];
      for (const [body, type] of bodies)
        expect(await call("same", body, { headers: { "content-type": type } }), type).to.deep.equal([200, ["é"]]);
      for (const body of [null, "", " \n", "\uFEFF"]) expect(await call("same", body)).to.deep.equal([200, []]);
      expect(await call("same", '["[[9007199254740993\\"", 0.12345678901234567891, 9007199254740992]')).to.deep.equal([
        200,
        ['[[9007199254740993"', 0.12345678901234568, 2 ** 53],
      ]);
    });

    it("tells by the status and the message what is wrong with a request, and runs nothing", async () => {
      const { post, send, log, untilFreed } = await start({ profile: "public" });
      const typed = (type: string) => ({ headers: { "content-type": type } });
      const cases: [Promise<Response>, number, RegExp][] = [
        ...["nope", "_hidden", "toString", "counted", "issues", "issues.admin", "%E0"].map(
          (name) => [post(name), 404, /method/] as [Promise<Response>, number, RegExp],
        ),
        [post(""), 404, /POST \/rpc\/<method>/],
        [send("", { method: "POST", ...typed("application/json") }), 404, /POST \/rpc\/<method>/],
        [send("/same"), 405, /POST/],
        [post("same", "[1,]"), 400, /not valid JSON/],
        [post("same", '{"a": 1}'), 400, /send \[{"a": 1}\]/],
        [post("same", Buffer.from('["é"]', "latin1")), 400, /not valid utf-8/],
        [post("same", "[9007199254740993]"), 400, /as a string/],
        ...["text/plain", "application/x-www-form-urlencoded", "text/plain; application/json", "application/jsonx"].map(
          (type) => [post("same", "[]", typed(type)), 415, /Content-Type/] as [Promise<Response>, number, RegExp],
        ),
        [send("/same", { method: "POST" }), 415, /Content-Type/],
        [post("same", "[]", typed("application/json; charset=nope")), 415, /charset/],
        [post("same", "[]", { headers: { "content-encoding": "gzip" } }), 415, /Content-Encoding/],
        [post("same", "[]", { headers: { origin: "https://other.example" } }), 403, /origins/],
        [post("same", "[".repeat(1_000_000)), 413, /maxDepth/],
        [post("same", `[[${"0,".repeat(200_000)}0]]`), 413, /maxItems/],
        [post("same", `[[${"{},".repeat(40_000)}0]]`.replaceAll("{}", "[[]]")), 413, /maxItems/],
        [post("same", `["${"x".repeat(2_200_000)}"]`), 413, /maxMessageBytes/],
        [post("rename", '[1, {"title": 2}]'), 422, /title/],
      ];
      for (const [pending, status, detail] of cases) {
        const response = await pending;
        const problem = await response.json();
        expect([response.status, response.headers.get("content-type")], problem.detail).to.deep.equal([
          status,
          "application/problem+json",
        ]);
        expect(problem).to.include({ status, outcome: "not-run" }).and.include.keys("title", "code");
        expect(problem.detail).to.match(detail);
        if (status === 422) expect(problem.issues[0].path).to.deep.equal([1, "title"]);
      }
      expect(log).to.deep.equal([]);
      await untilFreed();
    });

    it("logs in with a Bearer token, and passes every hook and interceptor", async () => {
      const seen: string[] = [];
      const { post, call } = await start({
        validateSocket: () => seen.push("validateSocket"),
        authenticate: (token) => token ?? Promise.reject(Object.assign(new Error("log in"), { code: "anonymous" })),
        connectionOptions: () => void seen.push("connectionOptions"),
        setupConnection: async () => seen.push(await Promise.resolve("setupConnection")),
        interceptors: { incoming: (intercepted, next) => (seen.push(intercepted.method), next()) },
      });
      const as = (token: string, more = {}) => ({ headers: { authorization: `bearer ${token}`, ...more } });
      const key = createHash("sha256").update("order 7").digest("hex").slice(0, 32);
      expect(await call("caller", "", as("ada", { "idempotency-key": "order 7" }))).to.deep.equal([
        200,
        { identity: "ada", key },
      ]);
      expect(seen).to.deep.equal(["validateSocket", "connectionOptions", "setupConnection", "caller"]);
      expect((await call("issues.admin.wipe", "", as("ada")))[0]).to.equal(403);
      expect(await call("issues.admin.wipe", "", as("admin"))).to.deep.equal([200, "wiped"]);
      const refused = await post("caller");
      expect([refused.status, refused.headers.get("www-authenticate")]).to.deep.equal([401, "Bearer"]);
      expect(await refused.json()).to.include({ code: "RMI_CONNECTION_REFUSED", reason: "anonymous" });
    });

    const refusals: [string, object, number][] = [
      ["an address over its limit", { limits: { maxConnectionsPerAddress: 0 } }, 429],
      ["a full server", { limits: { maxConnections: 0 } }, 503],
      ["a hook that closes the connection", { setupConnection: (connection) => connection.close("banned") }, 403],
      ["a root that fails", { root: () => Promise.reject(new Error("no")) }, 500],
    ];
    for (const [what, options, status] of refusals) {
      it(`answers ${status} for ${what}`, async () => {
        const { call, log, untilFreed } = await start(options);
        expect((await call("same"))[1]).to.include({ status, outcome: "not-run" });
        expect(log).to.deep.equal([]);
        await untilFreed();
      });
    }

    it("gives up on a body that stalls", async () => {
      const { post, untilFreed } = await start({ connectionTimeout: 200 });
      const body = new ReadableStream({ start: (controller) => controller.enqueue(Buffer.from("[1")) });
      expect((await post("same", body)).status).to.equal(408);
      await untilFreed();
    });

    it("lets a registered error choose its status, and masks the others", async () => {
      const resolver = new SingleClassResolver("NotFound", NotFound);
      const { call } = await start({ profile: "public", resolver });
      expect(await call("find")).to.deep.equal([
        404,
        {
          title: "NotFound",
          status: 404,
          detail: "There is no issue 7",
          code: "no_such_issue",
          id: "7",
          outcome: "ran",
        },
      ]);
      for (const method of ["fail", "brokenRows"]) {
        const [status, problem] = await call(method);
        expect([status, problem.outcome, problem.detail]).to.deep.equal([500, "ran", `Internal error ${problem.id}`]);
      }
    });

    it("sends only what a socket would receive, in the forms of the command line", async () => {
      const { call } = await start();
      const forms = [[["1", "1970-01-01T00:00:00.000Z"]], ["NaN"], "AQI=", null, { a: 1 }];
      expect(await call("forms")).to.deep.equal([200, forms]);
      expect(await call("classes")).to.deep.equal([200, [{ name: "ada" }, { x: 1 }]]);
      expect(await call("rows")).to.deep.equal([200, [{ id: 1 }]]);
      expect(await call("later")).to.deep.equal([200, { n: 1, file: "aGk=", count: 2 }]);
    });

    it("fails clearly for a result that JSON cannot carry, and releases it", async () => {
      const { call, log, untilFreed } = await start({ profile: "public" });
      const details = { lock: /remote object/, cycle: /contains itself/, inner: /stream inside/, bomb: /too large/ };
      for (const [method, detail] of Object.entries(details)) {
        const [status, problem] = await call(method);
        expect([status, problem.outcome]).to.deep.equal([500, "ran"]);
        expect(problem.detail).to.match(detail);
      }
      await until(() => log.length === 2);
      expect(log).to.have.members(["released", "cancelled"]);
      await untilFreed();
    });

    it("sends a stream as lines, and ends one that fails with a line that says so", async () => {
      const { post, untilFreed } = await start();
      const response = await post("count", "[3000]");
      expect(response.headers.get("content-type")).to.equal("application/x-ndjson");
      expect(await linesOf(response)).to.deep.equal(Array.from({ length: 3000 }, (_, index) => ({ n: index + 1 })));
      const [first, last, ...rest] = await linesOf(await post("count", "[1, true]"));
      expect([first, rest]).to.deep.equal([{ n: 1 }, []]);
      expect(last.$error).to.include({ status: 404, detail: "gone", outcome: "ran" });
      await untilFreed();
    });

    it("stops a stream, and fires a call's signal, when the client hangs up", async () => {
      const { post, log } = await start();
      const reader = (await post("count", "[1e99]")).body!.getReader();
      await reader.read();
      await reader.cancel();
      await until(() => log.includes("stopped"));
      const stop = new AbortController();
      const call = post("wait", "", { signal: stop.signal }).catch(() => {});
      await until(() => log.includes("waiting"));
      stop.abort();
      await Promise.all([call, until(() => log.includes("aborted"))]);
    });

    it("finishes a call while the server closes, and ends a stream with an error", async () => {
      const root = { ...api().root, idle: () => new ReadableStream() };
      const gate = deferred();
      const { post, call, server } = await start({ root: { ...root, wait: () => gate.promise }, closeTimeout: 20_000 });
      const stream = await post("idle");
      const waiting = call("wait");
      await until(() => server.statistics.runningCalls === 1);
      const closed = server.closeWait();
      gate.resolve("done");
      expect(await waiting).to.deep.equal([200, "done"]);
      expect((await linesOf(stream)).map(Object.keys)).to.deep.equal([["$error"]]);
      await closed;
      if (kind === "RMIHost") expect((await call("same"))[1]).to.include({ status: 503, outcome: "not-run" });
    });

    it("answers the preflight of a listed origin", async () => {
      const { send, post } = await start({ origins: ["https://app.example"] });
      const headers = { origin: "https://app.example", "access-control-request-headers": "authorization" };
      const preflight = await send("/same", { method: "OPTIONS", headers });
      expect([preflight.status, preflight.headers.get("access-control-allow-headers")]).to.deep.equal([
        204,
        "authorization",
      ]);
      expect((await post("nope", "", { headers })).headers.get("access-control-allow-origin")).to.equal(headers.origin);
    });
  });
}

describe("a JSON response that its client does not read", () => {
  it("holds a stream back, and is cut off with an error if it is finite", async () => {
    const { root } = api();
    const { post, server } = await startJsonServer("RMIHost", { root, connectionTimeout: 300 });
    const stream = await post("count", "[1e99]");
    const large = await post("text", "[1000000]");
    expect(server.statistics.heldBytes).to.be.above(2_000_000);
    await until(() => server.statistics.heldBytes < 1_000_000);
    await rejection(large.text());
    expect(root.counted).to.be.below(5000);
    await stream.body!.cancel();
    await until(() => server.statistics.heldBytes === 0);
  });
});
