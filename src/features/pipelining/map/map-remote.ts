import { RMIConfigurationError } from "../../../base/errors.js";
import { defaultLimits } from "../../../base/limits.js";
import { unwrapPending } from "../../../objects/pending-result.js";
import { MAP } from "../../../link/protocol.js";
import { isReference } from "../../../objects/remote-object.js";
import { defaultClassResolver } from "../../../values/resolvers.js";
import type { WriteContext } from "../../../values/writer.js";
import type { Mapped, Pending, Pipelined } from "../pipeline-types.js";
import { expectNoOwnOptions, recording, sendAfter, standIn } from "../pipeline.js";
import { Step } from "../step.js";
import { LocalReplay } from "./local-replay.js";
import { Recorder, sourceOf, type RecordedBody, type Source } from "./recorder.js";
import { PlanWriter } from "./write-plan.js";

/** The settings for a map over a list from a local object. */
const localValues: WriteContext = {
  sendLimits: defaultLimits,
  resolver: defaultClassResolver,
  exposeStacks: true,
  autoRemote: true,
  isReference,
  unwrap: unwrapPending,
};

function start(list: Source, body: RecordedBody, step: Step, context: WriteContext): unknown {
  const callLocally = (): Promise<unknown> => new LocalReplay(context).run(list, body);
  const { id, scope } = list.step;
  if (!id || !scope!.host.peer.maps) return callLocally();
  const writer = new PlanWriter(list.step);
  const plan = writer.body(body);
  if (!writer.canBeSent) return callLocally();
  // An interceptor may delay the call until the callee has forgotten a result.
  step.divert = () => (writer.canBeSent ? undefined : callLocally());
  return sendAfter(list.step, list.path, MAP, [plan, writer.captures], step, callLocally);
}

/**
 * Makes the pipelined calls of `fn` for each element of a pending list, in the round trip that brings the list.
 * `fn` runs once, in this process, with a placeholder for the element. It cannot await that or branch on it.
 */
export function mapRemote<List extends readonly unknown[] | null | undefined, Result>(
  list: Pending<List>,
  fn: (element: Pipelined<NonNullable<NonNullable<List>[number]>>) => Result,
): Pipelined<Mapped<List, Result>>;
export function mapRemote(list: unknown, fn: (element: never) => unknown): unknown {
  const source = sourceOf(list);
  if (!source || typeof fn !== "function") {
    throw new RMIConfigurationError("mapRemote() takes a pending result of a pipeline, then a function");
  }
  expectNoOwnOptions(source);
  if (recording.current) return standIn((recording.current as Recorder).map(source, fn), []);

  const { options, origin } = source.step;
  const context = origin?.scope.host ?? localValues;
  const body = new Recorder(context).record(fn);
  const step = new Step(options, origin);
  step.attempt(() => start(source, body, step, context));
  return standIn(step, []);
}
