import { randomUUID } from "node:crypto";
import { rmSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { expect } from "chai";
import { keep, withOptions } from "farcall";
import { follow } from "farcall/live";
import { withChange } from "../../demo/board/cards.js";
import { buildBoard, startBoard } from "../support/board-demo.js";
import { afterTest } from "../support/clean-up.js";
import { startClient } from "../support/connections.js";
import { startPostgres } from "../support/databases.js";
import { reservePort } from "../support/nats.js";
import { startNginx } from "../support/nginx.js";
import { until } from "../support/waiting.js";

/** A user as the page has one: online, following the board, and with calls that are safe to repeat. */
async function join(url: string, name: string) {
  const connection = await startClient(url, { auth: `${name}:demo`, reconnect: { holdCalls: 30_000, maxDelay: 200 } });
  const api = withOptions(connection.root, { idempotent: true });
  await keep(connection, () => connection.root.people.join());
  const board = follow<any>(connection, () => connection.root.cards.watch("Product"));
  const online = follow<any>(connection, () => connection.root.people.online());
  afterTest(() => [board, online].forEach(({ close }) => close()));
  let sessions = 0;
  connection.on("session", () => sessions++);
  const sees = (names: string[]) => isDeepStrictEqual(online.state.value?.map(({ info }) => info.name).sort(), names);
  return { name, connection, api, board, sees, sessions: () => sessions };
}

describe("the board demo on PostgreSQL", function () {
  this.timeout(120_000);
  let folder: string;
  before(async () => (folder = await buildBoard()));
  after(() => rmSync(folder, { recursive: true }));

  async function twoServers(expectedErrors?: RegExp) {
    const database = await startPostgres();
    const start = (PORT: number | string) => startBoard(folder, { PORT, DATABASE_URL: database.url }, expectedErrors);
    const ports = [await reservePort(), await reservePort()];
    return { database, start, servers: await Promise.all(ports.map(start)) };
  }

  it("loses and repeats no change behind nginx, through a rolling deploy and a crash", async () => {
    const { start, servers } = await twoServers();
    const upstream = `upstream pair { ${servers.map(({ PORT }) => `server 127.0.0.1:${PORT} max_fails=0;`).join(" ")} }`;
    const { url } = await startNginx(await reservePort(), "pair", { upstream });
    const names = ["Ada", "Bo", "Cy", "Di"];
    const users: Awaited<ReturnType<typeof join>>[] = [];
    for (const name of names) users.push(await join(url, name));
    await until(() => users.every(({ sees }) => sees(names)));

    // Each user adds cards, up to a number, and keeps moving them.
    const expected = new Map<string, object>();
    let changes = 0;
    let isEditing = true;
    const editing = users.map(async ({ name, api, board }) => {
      const ids: string[] = [];
      for (let step = 0; isEditing; step++, changes++) {
        const isNew = ids.length < 40 && step % 2 === 0;
        if (isNew) ids.push(randomUUID());
        const id = isNew ? ids.at(-1)! : ids[step % ids.length];
        const column = isNew ? "To do" : ["Doing", "Done", "To do"][step % 3];
        const saved = isNew
          ? board.mutate(() => api.cards.add("Product", id, id, column))
          : board.mutate(
              () => api.cards.move("Product", id, column),
              (cards) => withChange(cards, id, { column } as never),
            );
        expect(await saved).to.equal(true);
        expected.set(id, { id, title: id, column, author: name });
      }
    });
    const someChanges = (goal = changes + 20) => Promise.race([until(() => changes >= goal), ...editing]);

    for (const [index, signal] of [
      [0, "SIGTERM"],
      [1, "SIGTERM"],
      [0, "SIGKILL"],
    ] as const) {
      await someChanges();
      expect(await servers[index].stop(signal)).to.equal(signal === "SIGTERM" ? 0 : null);
      await someChanges();
      servers[index] = await start(servers[index].PORT);
    }
    await someChanges();
    isEditing = false;
    await Promise.all(editing);

    const stored = await users[0].api.cards.list("Product");
    expect(stored).to.have.deep.members([...expected.values()]);
    expect(users.map(({ sessions }) => sessions())).to.not.include(0);
    await until(() => users.every(({ board }) => isDeepStrictEqual(board.state.value, stored) && !board.state.stale));
    await until(() => users.every(({ sees }) => sees(names)));
  });

  it("shows one server's changes and people on the other, also after the database restarts", async () => {
    const { database, servers } = await twoServers(/^(PostgreSQL: .*\n)+$/);
    const [ada, bo] = await Promise.all(["Ada", "Bo"].map((name, index) => join(`${servers[index].url}rpc`, name)));
    await until(() => bo.sees(["Ada", "Bo"]) && bo.board.state.value && ada.board.state.value);
    await database.stop();
    await database.start();
    await ada.api.cards.add("Product", randomUUID(), "After the restart", "Doing");
    await until(() => bo.board.state.value.length === 1);
    await ada.connection.closeWait();
    await until(() => bo.sees(["Bo"]));
  });
});
