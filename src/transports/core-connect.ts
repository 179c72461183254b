import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import { dial } from "../connection/dialler.js";
import { toFeatures, type Feature } from "../connection/features.js";
import type { Remote, StubProxy } from "../objects/remote-types.js";
import type { AnyClass } from "../values/classes.js";
import { connectOptionNames, toTransport, type ConnectOptions, type ConnectTarget } from "./connect.js";

export interface CoreConnectOptions extends ConnectOptions {
  /** What it takes beyond calls, callbacks, values, errors, garbage collection and resume. Default: nothing. */
  features?: readonly Feature[];
}

/** The `connect` of "farcall", with only the features that it is given. */
export function connect<Stub extends object>(
  target: ConnectTarget,
  options: CoreConnectOptions & { stub: AnyClass<Stub> },
): Promise<RMIConnection<StubProxy<Stub>>>;
export function connect<Root = unknown>(
  target: ConnectTarget,
  options?: CoreConnectOptions,
): Promise<RMIConnection<Remote<Root>>>;
export async function connect(target: ConnectTarget, options: CoreConnectOptions = {}): Promise<RMIConnection> {
  warnOfUnknownOptions(options, { ...connectOptionNames(), features: 0 } satisfies OptionNames<CoreConnectOptions>);
  return dial(toTransport(target, options), options, toFeatures(options.features));
}
