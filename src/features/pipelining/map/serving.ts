import { RMICallForbiddenError } from "../../../base/errors.js";
import type { Feature, SessionContext } from "../../../calls/feature.js";
import type { Inbound, Target } from "../../../calls/served-call.js";
import { CALL, MAP } from "../../../link/protocol.js";
import type { MethodKey } from "../../../objects/references.js";
import type { Answer, Copies } from "../answer.js";
import { Answers } from "../answers.js";
import { findReference } from "../callee.js";
import { pipeliningFeature } from "../index.js";
import { Pacer } from "./pacer.js";
import { NamespacePath, Replay } from "./replay.js";

/** Also accepts a MAP on a kept result. */
class MappingAnswers extends Answers {
  readonly #session: SessionContext;
  #pacer: Pacer | undefined;

  constructor(session: SessionContext) {
    super(session);
    this.#session = session;
  }

  protected override copyPart(answer: Answer, path: readonly unknown[], copies: Copies, { tokens }: Inbound): unknown {
    const keys = tokens[0] === CALL && tokens[3] === MAP ? findReference(answer, path)[1] : [];
    if (keys.length === 0) return answer.copyAt(path, copies);
    return new NamespacePath(answer.copyAt(path.slice(0, -keys.length), copies), keys);
  }

  override resolve(target: number | string, method?: MethodKey): Target {
    const answer = super.resolve(target) as Answer;
    if (method !== MAP) return answer;
    let isOneWay = false;
    return {
      scope: answer.scope,
      hasPath: true,
      prepare(message) {
        isOneWay = message.tokens[1] === 0;
        answer.prepare(message);
      },
      find: (_method, _args, path) => {
        // A map releases what it holds when it replies, so it needs a reply.
        if (isOneWay) throw new RMICallForbiddenError("a map cannot be a one-way call");
        if (!Array.isArray(path)) throw new RMICallForbiddenError("a pipelined call needs a path");
        const list = answer.copyAt(path, { items: this.#session.limits.maxItems, weight: 0 });
        const run = (plan: unknown, captures: unknown): unknown =>
          new Replay(this.#session, (this.#pacer ??= new Pacer(this.#session.policy.timeSlice))).start(
            list,
            plan,
            captures,
          );
        return { target: undefined, method: null, run, isComposite: true };
      },
    };
  }
}

/** A server's pipelining, which can replay maps. With any other callee, the caller replays the map. */
export const mappingFeature: Feature = {
  ...pipeliningFeature,
  flags: { pipelines: true, maps: true },
  open: (session) => new MappingAnswers(session),
};
