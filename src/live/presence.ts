// Who is online. Each server owns the members of its own connections, and tells the others of them over a topic.
import { accountOf, decode } from "../addons.js";
import { guarded, ignore } from "../base/errors.js";
import { KiB } from "../base/limits.js";
import { randomId } from "../base/platform.js";
import { every, type Timer } from "../base/timers.js";
import { RMIConfigurationError, preEncode, type RMIConnection, type Topic } from "../common.js";
import { live, type Live } from "./live.js";
import { listenTo } from "./reader.js";

export interface PresenceMember<Info> {
  /** Random, and the same for as long as its connection stays a member. */
  readonly id: string;
  readonly info: Info;
}

/** Milliseconds between a server's heartbeats. One that misses this many in a row is taken for dead. */
const HEARTBEAT = 3000;
const MISSED_HEARTBEATS = 3;
/** Every follower receives every member's info, so one member must not be able to push the list past their limits. */
const INFO_LIMITS = { maxMessageBytes: 4 * KiB, maxItems: 256, maxDepth: 16 };
/** Each read lists all the members, so the joins of this many milliseconds share one. */
const THROTTLE = 50;
/** The memory of a member, without its info. */
const MEMBER_BYTES = 500;

type Entry<Info> = [id: string, joinedAt: number, info: Info];

/** A server's revision counts its changes, so that the others notice when they have missed one. */
type Message<Info> =
  | [type: "all", server: string, revision: number, entries: Entry<Info>[]]
  | [type: "join", server: string, revision: number, entry: Entry<Info>]
  | [type: "leave", server: string, revision: number, id: string]
  | [type: "heartbeat", server: string, revision: number]
  /** Asks one server, or all of them, to send "all". */
  | [type: "ask", server: string, revision: number, asked: string | null];

interface OtherServer<Info> {
  revision: number;
  missedHeartbeats: number;
  readonly entries: Map<string, Entry<Info>>;
}

interface Member<Info> {
  readonly entry: Entry<Info>;
  /** Stops watching its connection, and returns its charge. */
  readonly detach: () => void;
}

type SharedTopic = Pick<Topic<never>, "publish"> & Pick<Topic<unknown>, "subscribe">;

/** A list of the connections that have joined. With a topic that servers share, it spans those servers. */
export class Presence<Info = unknown> {
  /** All the members, in the order in which they joined. Return it from a method, and follow it. */
  readonly list: Live<PresenceMember<Info>[]>;
  readonly #topic: SharedTopic | undefined;
  readonly #id = randomId();
  readonly #members = new Map<RMIConnection, Member<Info>>();
  readonly #others = new Map<string, OtherServer<Info>>();
  #revision = 0;
  #lastJoinedAt = 0;
  #isFollowed = false;
  /** Present while there are members or followers. Without them it holds no subscription and no timer. */
  #active: { unsubscribe: () => void; timer: Timer } | undefined;
  /** The servers that have been asked since the last heartbeat. */
  readonly #asked = new Set<string>();

  /** The topic must carry nothing else. */
  constructor(topic?: SharedTopic) {
    if (topic !== undefined && (typeof topic?.publish !== "function" || typeof topic.subscribe !== "function")) {
      throw new RMIConfigurationError("Presence takes a topic, or nothing");
    }
    this.#topic = topic;
    const subscribe = (): (() => void) => {
      this.#setFollowed(true);
      return () => this.#setFollowed(false);
    };
    this.list = live(() => this.#read(), { on: { subscribe }, throttle: THROTTLE });
  }

  /**
   * Adds the connection until it closes, or until the returned function is called. Joining again replaces its info, and
   * the earlier function then does nothing. `info` is copied, and may take up to 4 KiB.
   */
  join(connection: RMIConnection, info: Info): () => void {
    if (typeof connection?.on !== "function")
      throw new RMIConfigurationError("join() takes a connection, and its info");
    const encoded = preEncode(info, { limits: INFO_LIMITS });
    if (connection.state === "closed") return ignore;
    const account = accountOf(connection);
    const weight = MEMBER_BYTES + 2 * encoded.bytes.length + 64 * encoded.items;
    const refusal = account.refusal(weight);
    if (refusal) throw refusal;

    const earlier = this.#members.get(connection);
    // No two members of one server have the same time, so that their order is the same everywhere.
    const [id, joinedAt] = earlier?.entry ?? [randomId().slice(0, 16), this.#nextTime()];
    const entry: Entry<Info> = [id, joinedAt, decode(encoded) as Info];
    const leave = (): void => {
      if (this.#members.get(connection)?.entry !== entry) return;
      detach();
      this.#members.delete(connection);
      this.#changed(["leave", this.#id, ++this.#revision, id]);
      this.#updateActivity();
    };
    const stopWatching = connection.on("close", leave);
    const detach = (): void => (stopWatching(), account.charge(-weight));
    earlier?.detach();
    account.charge(weight);
    this.#members.set(connection, { entry, detach });
    this.#updateActivity();
    this.#changed(["join", this.#id, ++this.#revision, entry]);
    return leave;
  }

  #nextTime(): number {
    return (this.#lastJoinedAt = Math.max(Date.now(), this.#lastJoinedAt + 0.001));
  }

  #ownEntries(): Entry<Info>[] {
    return Array.from(this.#members.values(), ({ entry }) => entry);
  }

  #read(): PresenceMember<Info>[] {
    return [...this.#others.values()]
      .flatMap(({ entries }) => [...entries.values()])
      .concat(this.#ownEntries())
      .sort(([firstId, firstTime], [secondId, secondTime]) => firstTime - secondTime || (firstId < secondId ? -1 : 1))
      .map(([id, , info]) => ({ id, info }));
  }

  #changed(message: Message<Info>): void {
    this.list.refresh();
    this.#publish(message);
  }

  /** A message that cannot be published is like one that is lost: the next heartbeat makes up for it. */
  #publish(message: Message<Info>): void {
    guarded(() => this.#topic?.publish(message as never), ignore);
  }

  #setFollowed(isFollowed: boolean): void {
    this.#isFollowed = isFollowed;
    this.#updateActivity();
    if (isFollowed) this.#ask(null);
    else this.#others.clear();
  }

  #updateActivity(): void {
    const isNeeded = this.#isFollowed || this.#members.size > 0;
    if (isNeeded && this.#topic && !this.#active) {
      const reconnected = (): void => {
        this.#asked.clear();
        this.#publish(["heartbeat", this.#id, this.#revision]);
        if (this.#isFollowed) this.#ask(null);
      };
      this.#active = {
        unsubscribe: listenTo(this.#topic, (message) => this.#receive(message as Message<Info>), reconnected, ignore),
        timer: every(HEARTBEAT, () => this.#beat()),
      };
    } else if (!isNeeded && this.#active) {
      this.#active.unsubscribe();
      clearInterval(this.#active.timer);
      this.#active = undefined;
    }
  }

  #ask(server: string | null): void {
    this.#publish(["ask", this.#id, this.#revision, server]);
  }

  /** Counting heartbeats, and not time, keeps a server that was paused from taking all the others for dead. */
  #beat(): void {
    this.#asked.clear();
    if (this.#members.size > 0) this.#publish(["heartbeat", this.#id, this.#revision]);
    for (const [server, other] of this.#others) {
      if (++other.missedHeartbeats <= MISSED_HEARTBEATS) continue;
      this.#others.delete(server);
      this.list.refresh();
    }
  }

  #receive(message: Message<Info>): void {
    if (!Array.isArray(message) || message[1] === this.#id) return;
    const [type, server, revision, data] = message;
    if (type === "ask") {
      const isAsked = data === this.#id || (data === null && this.#members.size > 0);
      if (isAsked) this.#publish(["all", this.#id, this.#revision, this.#ownEntries()]);
      return;
    }
    if (!this.#isFollowed) return;
    const other: OtherServer<Info> = this.#others.get(server) ?? {
      revision: 0,
      missedHeartbeats: 0,
      entries: new Map(),
    };
    this.#others.set(server, other);
    other.missedHeartbeats = 0;
    if (revision <= other.revision) return;

    if (type === "all") other.entries.clear();
    if (type === "all" || type === "join") {
      for (const entry of type === "all" ? data : [data]) other.entries.set(entry[0], entry);
    } else if (type === "leave") other.entries.delete(data);
    if (type !== "heartbeat") this.list.refresh();

    if (type === "all" || (type !== "heartbeat" && revision === other.revision + 1)) other.revision = revision;
    else if (!this.#asked.has(server)) {
      this.#asked.add(server);
      this.#ask(server);
    }
  }
}
