import { existsSync, readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { expect } from "chai";
import { build } from "esbuild";
import { memoryTransportPair, pipeline } from "farcall";
import { startClient } from "../support/connections.js";
import {
  INSTALL_TIMEOUT,
  app,
  devTool,
  installApp,
  node,
  run,
  startInApp,
  tarball,
  tools,
} from "../support/package.js";

describe("the packed package", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => (folder = await app()));

  it("runs the example in Node without the NATS peers, and both processes end by themselves", async () => {
    expect(existsSync(join(folder, "node_modules/@nats-io"))).to.equal(false);
    const server = await startInApp(folder, process.execPath, "server.js");
    expect(await node(folder, "client.js", server.url)).to.equal("3 2 1970\n");
    expect(await server.stop()).to.equal(0);
  });

  it("gives require() the same core as import", async () => {
    expect(await node(folder, "required.cjs")).to.equal("1 true true\n");
  });

  it("leads only the loaders that cannot require an ES module to the CommonJS build", async () => {
    const { exports } = JSON.parse(readFileSync(join(folder, "node_modules/farcall/package.json"), "utf8"));
    const entries = Object.entries<any>(exports).filter(([name]) => !["./browser", "./package.json"].includes(name));
    for (const [name, { types, default: file, ...others }] of entries) {
      const require = file.replace(/^\.\/dist\/(.*)\.js$/, "./dist/cjs/$1.cjs");
      const joined = file.replace("./dist/", "./dist/node/");
      const separate = { "module-sync": file, import: file };
      const node = {
        workerd: file,
        browser: separate,
        "react-native": separate,
        "module-sync": joined,
        bun: joined,
        import: joined,
      };
      expect(JSON.stringify(others), name).to.equal(JSON.stringify({ module: file, node, require }));
      for (const path of [types.default, types.require, file, joined, require])
        expect(existsSync(join(folder, "node_modules/farcall", path)), path).to.equal(true);
    }
    const { metafile } = await build({
      stdin: {
        contents: `import * as imported from "farcall"; console.log(imported, require("farcall"));`,
        resolveDir: folder,
      },
      bundle: true,
      metafile: true,
      write: false,
    });
    expect(Object.keys(metafile.inputs).join()).to.include("farcall/dist/index.js").and.not.include("dist/cjs");
  });

  it("gives Node the same exports as a bundler, with the same names of classes and functions", async () => {
    const names = async (address: (entry: string) => string) => {
      const addresses = ["", "/server", "/host", "/live", "/pool", "/testing"].map(address);
      const script = `for (const address of ${JSON.stringify(addresses)})
        console.log(Object.entries(await import(address)).map(([key, value]) => key + "=" + value.name).join());`;
      return node(folder, "--input-type=module", "--eval", script);
    };
    const forBundlers = await names((entry) => `./node_modules/farcall/dist${entry}/index.js`);
    expect(forBundlers).to.include("RemoteObject=RemoteObject");
    expect(await names((entry) => `farcall${entry}`)).to.equal(forBundlers);
  });

  it("gives a bundle for Node the socket and the codec that its other conditions ask for", async () => {
    for (const [condition, socket] of [
      ["browser", "page"],
      ["react-native", "page"],
      ["workerd", "workerd"],
    ]) {
      const stdin = { contents: `export { connect } from "farcall";`, resolveDir: folder };
      const options = { stdin, bundle: true, metafile: true, write: false } as const;
      const { metafile } = await build({ ...options, conditions: [condition], platform: "node", format: "esm" });
      expect(Object.keys(metafile.inputs).join()).to.include(`${socket}-socket.js`).and.not.include("dist/node/");
    }
  });

  it("maps the stack traces of Node's build to the sources", async () => {
    const script = `import { pipeline } from "farcall"; try { pipeline({}); } catch ({ stack }) { console.log(stack); }`;
    const stack = await node(folder, "--enable-source-maps", "--input-type=module", "--eval", script);
    expect(stack).to.match(/node_modules\/farcall\/src\/features\/pipelining\/pipeline\.ts:\d+/);
  });

  it("installs a command that shares the core with the module that it serves", async () => {
    const command = join(folder, "node_modules/.bin/farcall");
    const { url } = JSON.parse((await startInApp(folder, command, "serve", "served.mjs", "--port=0", "--json")).url);
    expect(await run(folder, command, "call", url, "counter", "--json")).to.equal('{"$remote":["next"]}\n');
    expect(await run(folder, command, "--version")).to.match(/^\d+\.\d+\.\d+/);
  });

  it("has one copy of the core behind all entry points", async () => {
    const { metafile } = await build({
      stdin: {
        contents: ["", "/server", "/nats", "/tasks"].map((path) => `export * from "farcall${path}";`).join(""),
        resolveDir: folder,
      },
      external: ["@nats-io/*"],
      platform: "node",
      format: "esm",
      bundle: true,
      metafile: true,
      write: false,
    });
    const sources = Object.keys(metafile.inputs).filter((path) => path.includes("node_modules/farcall/"));
    const copies = sources.filter((path) => readFileSync(path, "utf8").includes('"RMI_IO_FAILURE"'));
    expect(copies).to.have.length(1);
  });

  it("type-checks with TypeScript 5 as well, without skipLibCheck", async () => {
    await node(
      folder,
      join(await tools(), "typescript/bin/tsc"),
      "-p",
      "tsconfig.node.json",
      "--noEmit",
      "--skipDefaultLibCheck",
    );
  });

  it("type-checks in a page's project that has no types for Node", async () => {
    const bare = await installApp("bare", await tarball());
    await node(bare, devTool("tsc"), "-p", "tsconfig.page.json");
    await node(bare, join(await tools(), "typescript/bin/tsc"), "-p", "tsconfig.page.json", "--skipDefaultLibCheck");
  });

  it("holds only the built files, their sources and the manual", () => {
    const names = readdirSync(join(folder, "node_modules/farcall")).filter((name) => name !== "node_modules");
    expect(names).to.have.members(["LICENSE", "README.md", "dist", "docs", "package.json", "src"]);
  });

  it("satisfies publint", async () => {
    expect(await node(folder, devTool("publint"), "run", await tarball(), "--strict", "--level=warning")).to.include(
      "All good",
    );
  });

  it("satisfies attw", async () => {
    const flags = ["--profile=esm-only", "--no-definitely-typed"];
    await node(folder, devTool("attw"), await tarball(), ...flags);
  });

  for (const framework of ["express", "fastify"]) {
    it(`shares a port with ${framework}`, async () => {
      const server = await startInApp(folder, process.execPath, `with-${framework}.mjs`);
      const client = await startClient(server.url);
      expect(await client.root.add(1, 2)).to.equal(3);
      expect(await (await fetch(new URL("/hello", server.url.replace("ws", "http")))).text()).to.equal("hello");
      expect(await server.stop()).to.equal(0);
    });
  }

  for (const [entry, budget, absent] of [
    ["farcall", 56_000, /\/(pipeline|mailbox|topic|decorators)\.js$|\/host\//],
    [
      "farcall/core",
      39_000,
      /\/(features|messaging|host)\/|\/(retry-queue|deferred-call|restorers|scopes|variables|rebinding)\.js$/,
    ],
  ] as const)
    describe(`in a page's bundle that imports only connect from ${entry}`, () => {
      let modules: string[];
      let code: Uint8Array;
      before(async () => {
        const { metafile, outputFiles } = await build({
          stdin: { contents: `export { connect } from "${entry}";`, resolveDir: folder },
          format: "esm",
          bundle: true,
          minify: true,
          metafile: true,
          write: false,
        });
        const { inputs } = Object.values(metafile.outputs)[0];
        modules = Object.keys(inputs).filter((path) => inputs[path].bytesInOutput > 0);
        code = outputFiles[0].contents;
      });

      it("leaves out what it does not use", () => {
        expect(modules.join()).to.match(/transports\/(core-)?connect\.js/);
        const unused = /reflect-metadata|cbor-x|\/ws\//;
        expect(modules.filter((path) => unused.test(path) || absent.test(path))).to.deep.equal([]);
      });

      it(`costs at most ${budget / 1000} kB, minified and gzipped`, () => {
        expect(gzipSync(code, { level: 9 }).length).to.be.at.most(budget);
      });
    });

  it("is pipelined to step by step from a bundle of the core, with the same results", async () => {
    const { outputFiles } = await build({
      stdin: { contents: `export { connect, remote } from "farcall/core";`, resolveDir: folder },
      format: "esm",
      bundle: true,
      write: false,
    });
    const page = await import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`);
    const [near, far] = memoryTransportPair();
    const root = {
      open: (name) => page.remote({ greet: (other) => ({ text: `${name} greets ${other}` }) }),
      id: (x) => x,
    };
    const [client] = await Promise.all([startClient(near), page.connect(far, { root })]);
    const piped: any = pipeline(client.root);
    expect(await piped.open("Ada").greet(piped.id("Bo")).text).to.equal("Ada greets Bo");
  });

  it("leaves cbor-x out of the ready-made bundle", () => {
    const { sources } = JSON.parse(readFileSync(join(folder, "node_modules/farcall/dist/farcall.min.js.map"), "utf8"));
    expect(sources.join()).to.include("page-codec").and.not.include("cbor-x");
  });
});
