import { expectOfPeer, ignore, missingFeature } from "../base/errors.js";
import { publicFailure } from "../calls/reply.js";
import type { RoomName, Rooms, SessionPort } from "../calls/seams.js";
import { CREDIT, END, SCOPE, STOP, WRITABLE } from "../link/protocol.js";
import { isCount } from "../values/tokens.js";

/** Stands in for a feature that the connection was not given. What needs the feature fails, and the session goes on. */
export function absentRoom(name: RoomName, session: SessionPort): Rooms[RoomName] {
  const fail = (): never => {
    throw missingFeature(name);
  };
  // The handshake has told the peer not to pipeline. It cannot know of the others.
  const expectUnnegotiated = (): void => expectOfPeer(name !== "pipelining", "call: this side does not pipeline");
  return {
    size: 0,
    plan: fail,
    accept: () => (kind, next) => {
      expectUnnegotiated();
      const id = next();
      expectOfPeer(isCount(id) && isCount(next()), "live value");
      const writer = session.writer([kind === WRITABLE ? END : STOP, -id, false]);
      session.post(writer.write(publicFailure(missingFeature(name), "not-run", 150), "error"), session.defaultScope);
      return fail();
    },
    receive(message, budget) {
      expectUnnegotiated();
      if (message[0] !== SCOPE && message[0] !== CREDIT) session.accept(message, budget).discard();
    },
    resolve(_target, method) {
      expectUnnegotiated();
      if (method === undefined) fail();
      return { scope: session.defaultScope, find: fail };
    },
    keep: () => expectUnnegotiated() as never,
    end: (unsent, kind) => kind === "promise" && (unsent as Promise<unknown>).catch(ignore),
  };
}
