// The form in which the inspector keeps and shows values: a tree of text, which refers to nothing of the program's.
import { plural, shorten } from "./format.js";

/** It chooses the colour, and for a container the brackets. */
export type PreviewKind =
  | "string"
  | "number"
  | "keyword"
  | "note"
  | "reference"
  | "error"
  | "list"
  | "record"
  | "added"
  | "removed"
  | "changed"
  | "section";

export interface Preview {
  /** Its name, index or key within its parent. */
  readonly key: string;
  readonly kind: PreviewKind;
  /** A simple value as text, or the class of a container. */
  readonly text: string;
  readonly parts?: readonly Preview[];
  /** How many more parts the value had. */
  readonly omitted?: number;
}

export function omissionOf({ omitted }: Preview): Preview | undefined {
  return omitted ? { key: "", kind: "note", text: `${plural(omitted, "more part")}, not kept` } : undefined;
}

/** Calls `write` with the pieces of the one-line form, until that returns false. Returns whether it wrote them all. */
export function writeLine(preview: Preview, write: (text: string, kind?: PreviewKind) => boolean): boolean {
  const { kind, text, parts = [], omitted } = preview;
  if (kind !== "list" && kind !== "record") return write(text, kind);
  const isList = kind === "list";
  return (
    write(`${text}${text && " "}${isList ? "[" : "{"}`) &&
    parts.every(
      (part, index) => write(`${index ? ", " : ""}${isList ? "" : `${part.key}: `}`) && writeLine(part, write),
    ) &&
    write(`${omitted ? (parts.length > 0 ? ", …" : "…") : ""}${isList ? "]" : "}"}`)
  );
}

/** The one-line form of some values, with commas between them. */
export function toLine(previews: readonly Preview[], length: number): string {
  let line = "";
  const write = (text: string): boolean => (line += text).length <= length;
  previews.every((preview, index) => write(index ? ", " : "") && writeLine(preview, write));
  return shorten(line, length);
}

/** The whole tree, with one part on each line. */
export function toText(preview: Preview, indent = ""): string {
  const { key, kind, text, parts = [] } = preview;
  const isEmpty = parts.length === 0 && (kind === "list" || kind === "record");
  const line = `${indent}${key}${key && ": "}${isEmpty ? toLine([preview], Infinity) : text}`.trimEnd();
  const lines = [...parts, omissionOf(preview)].flatMap((part) => (part ? toText(part, `${indent}  `) : []));
  return [line, ...lines].join("\n");
}

/** Whether it has that lower-case text itself, in the form `key: value`. */
export function matches({ key, text }: Preview, query: string): boolean {
  return `${key}: ${text}`.toLowerCase().includes(query);
}

export function contains(preview: Preview, query: string): boolean {
  return matches(preview, query) || (preview.parts?.some((part) => contains(part, query)) ?? false);
}
