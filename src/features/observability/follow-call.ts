// Turns what happens to one call into the events of a `CallObserver`.
import { liveKindOf } from "../../base/kinds.js";
import { appended } from "../../base/lists.js";
import { watchables } from "../../base/stream-watchers.js";
import type { ServedCall } from "../../calls/served-call.js";
import { RETURN } from "../../link/protocol.js";
import { pendingBehind } from "../../objects/pending-result.js";
import type { CallListener } from "../../objects/references.js";
import { isStreamLike } from "../../objects/stream-like.js";
import type { CallObserver } from "./events.js";

function announce(
  to: CallObserver,
  references: Iterable<unknown> | undefined,
  received: boolean,
  isResult: boolean,
): void {
  if (!references) return;
  for (const value of new Set(references as Iterable<object>)) {
    // An entry of a reference table can also stand for a part of a pending result, which may be anything.
    if (Object(value) !== value || pendingBehind(value)) continue;
    const channel = isStreamLike(value) && watchables.get(value);
    if (channel === false) to.object?.(value, received);
    if (!channel) continue;
    const kind = liveKindOf(value);
    // The items of a writable stream go the other way.
    const isIncoming = received !== (kind === "writable");
    const stream = to.stream?.({ kind: kind === "promise" ? kind : "stream", received: isIncoming, isResult });
    channel.watchers = appended(channel.watchers, {
      item: (item) => stream?.item?.(item),
      references: (inner) => announce(to, inner, isIncoming, isResult),
      ended: (how, last) => stream?.ended?.(how, last),
    });
  }
}

/** Returns the listener to add to an outgoing call. It reports everything but `held` and `ended`. */
export function listenerFor(observer: CallObserver): CallListener {
  return {
    sent(_id, _scope, { tokens, references }) {
      observer.message?.(tokens, false);
      announce(observer, references, false, false);
    },
    replied({ tokens, resolved }) {
      observer.message?.(tokens, true);
      announce(observer, resolved, true, true);
    },
  };
}

/** For a served call that has been decoded. */
export function followServed(call: ServedCall, observer: CallObserver): void {
  observer.message?.(call.message.tokens, false);
  announce(observer, call.message.resolved, true, false);
  call.aroundReply((reply, send) => {
    send();
    if (reply.sent) observer.message?.(reply.sent.tokens, true);
    announce(observer, reply.sent?.references, false, true);
    observer.ended?.(reply.type !== RETURN, reply.thrown ?? reply.value);
  });
}
