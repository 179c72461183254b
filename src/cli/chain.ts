// The method of `farcall call` may be a chain, such as `issue(9).comment("hi")`.
import { messageOf, quote } from "../base/errors.js";
import { UsageError } from "./failure.js";

/** Reads a name, such as "issues.list", and calls it if there are arguments. The name of a returned function is "". */
export interface ChainStep {
  readonly name: string;
  readonly args?: unknown[] | undefined;
}

/** A name, and then the text in parentheses if there are any. A parenthesis inside a string ends nothing. */
const STEP = /([^()"]*)(?:\(((?:[^()"]|"(?:[^"\\]|\\.)*")*)\))?/sy;

function readArguments(name: string, text: string): unknown[] {
  try {
    return JSON.parse(`[${text}]`) as unknown[];
  } catch (error) {
    throw new UsageError(
      `The arguments of ${quote(name)} are not JSON (${messageOf(error)}). Strings and keys need double quotes, so ` +
        `put the whole chain in single quotes: 'issue(9).comment("hi")'`,
    );
  }
}

/**
 * `args` are the command's further operands. They belong to the last name if that has no parentheses. Without them, a
 * last name that follows a call is a field of its result.
 */
export function readChain(text: string, args: unknown[]): ChainStep[] {
  if (!text.includes("(")) return [{ name: text, args }];
  const steps: ChainStep[] = [];
  for (STEP.lastIndex = 0; STEP.lastIndex < text.length;) {
    const start = STEP.lastIndex;
    const [whole, head, inside] = STEP.exec(text)!;
    const name = head.trim().replace(/^\./, "");
    const isNameValid = steps.length === 0 ? name !== "" : /^\s*(\.\S.*)?$/s.test(head);
    if (!whole || !isNameValid || (inside === undefined && STEP.lastIndex < text.length)) {
      throw new UsageError(
        `Cannot read the chain from ${quote(text.slice(start))} on. Write it as 'issue(9).comment("hi")'`,
      );
    }
    if (inside !== undefined) steps.push({ name, args: readArguments(name, inside) });
    else if (name) steps.push({ name, args: args.length > 0 ? args : undefined });
  }
  if (args.length > 0 && steps.at(-1)!.args !== args) {
    throw new UsageError("Give the last call its arguments either in parentheses or after the chain, not both");
  }
  return steps;
}
