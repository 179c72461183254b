// Decides which parts of some previews are visible, as a flat list of rows.
import { formatCount } from "../format.js";
import { contains, matches, omissionOf, type Preview } from "../preview.js";

/** A longer list unfolds into ranges. Each level has at most `PAGE` ranges or parts. */
const LONGEST_LIST = 250;
const PAGE = 100;
/** A search shows at most so many matches, and the tree at most so many rows. */
const MAX_MATCHES = 50;
const MAX_ROWS = 2000;
/** In a section that is a list of few values, such as the arguments, a small object is unfolded at once. */
const FEW = 3;
const SMALL = 12;

export interface TreeRow {
  readonly preview: Preview;
  readonly path: string;
  readonly level: number;
  /** Absent if it has no parts. */
  readonly isOpen: boolean | undefined;
  readonly isMatch: boolean;
}

function inRanges(parts: readonly Preview[]): readonly Preview[] {
  if (parts.length <= LONGEST_LIST) return parts;
  let size = PAGE;
  while (parts.length > size * PAGE) size *= PAGE;
  return Array.from({ length: Math.ceil(parts.length / size) }, (_, index) => {
    const range = parts.slice(index * size, (index + 1) * size);
    const text = `${formatCount(index * size)} … ${formatCount(index * size + range.length - 1)}`;
    return { key: "", kind: "note", text, parts: range };
  });
}

/** `toggled` has the paths that the user has folded or unfolded. `query` is in lower case, and may be empty. */
export function visibleRows(sections: readonly Preview[], toggled: Map<string, boolean>, query: string): TreeRow[] {
  const rows: TreeRow[] = [];
  let found = 0;

  const add = (preview: Preview, path: string, level: number, isSearched: boolean, opensAtFirst: boolean): void => {
    if (rows.length >= MAX_ROWS) return;
    const { parts = [] } = preview;
    const isMatch = query !== "" && level > 1 && matches(preview, query);
    if (isSearched && isMatch) found++;
    const leadsToMatch = isSearched && parts.some((part) => contains(part, query));
    const omission = omissionOf(preview);
    const isOpen =
      parts.length > 0 || omission ? (toggled.get(path) ?? (isSearched ? leadsToMatch : opensAtFirst)) : undefined;
    rows.push({ preview, path, level, isOpen, isMatch });
    if (!isOpen) return;

    // A row that matches is shown with its other fields.
    const isFiltered = leadsToMatch && (preview.kind !== "record" || parts.length > SMALL);
    for (const [index, part] of (isFiltered ? parts : inRanges(parts)).entries()) {
      const hasMatch = leadsToMatch && contains(part, query);
      if (isFiltered && (!hasMatch || found >= MAX_MATCHES)) continue;
      const isOneOfFew = level === 1 && parts.length <= FEW && part.key === String(index);
      const isSmall = isOneOfFew && part.kind === "record" && part.parts!.length <= SMALL;
      add(part, `${path}\n${part.key || index}`, level + 1, hasMatch, isSmall);
    }
    if (omission) add(omission, `${path}\n…`, level + 1, false, false);
  };
  const note = (text: string): void => {
    rows.push({ preview: { key: "", kind: "note", text }, path: text, level: 1, isOpen: undefined, isMatch: false });
  };

  for (const section of sections) {
    if (!query || contains(section, query)) add(section, section.key, 1, query !== "", true);
  }
  if (query && rows.length === 0) note("No kept value has that text.");
  else if (found >= MAX_MATCHES) note(`These are the first ${MAX_MATCHES} matches.`);
  else if (rows.length >= MAX_ROWS) note("Fold something to see the rest.");
  return rows;
}
