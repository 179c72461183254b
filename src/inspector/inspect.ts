import { observeConnection } from "../addons.js";
import { RMIConfigurationError } from "../base/errors.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection } from "../common.js";
import { showPanel } from "./panel/panel.js";
import { Recorder } from "./recorder.js";

export interface InspectOptions {
  /** An element or a shadow root that the panel fills. By default, the panel is fixed to the bottom of the window. */
  container?: ParentNode;
}

/** Adds a panel to the page that shows the connection's calls, objects and history. Returns the function that removes it. */
export function inspect(connection: RMIConnection<unknown>, options: InspectOptions = {}): () => void {
  if (typeof connection?.on !== "function") {
    throw new RMIConfigurationError("inspect() takes a connection. Did you await connect()?");
  }
  if (typeof document === "undefined") {
    throw new RMIConfigurationError("inspect() needs a page. Elsewhere, set the connection's traceLevel");
  }
  warnOfUnknownOptions(options, { container: 0 } satisfies OptionNames<InspectOptions>);
  const recorder = new Recorder(connection);
  const removePanel = showPanel(recorder, options.container);
  const stopObserving = observeConnection(connection, recorder);
  return () => {
    stopObserving();
    removePanel();
  };
}
