// Shows previews as a tree that unfolds, by mouse or keyboard.
import { writeLine, type Preview, type PreviewKind } from "../preview.js";
import { element, moveInList, rowsIn, span } from "./dom.js";
import { visibleRows, type TreeRow } from "./tree-rows.js";

/** The characters in the summary of a folded container. */
const LINE = 160;

type Piece = [text: string, className: string];

function piecesOf({ preview, isOpen, level }: TreeRow): Piece[] {
  const { key, kind, text, parts = [] } = preview;
  const pieces: Piece[] = key ? [[level === 1 ? key : `${key}:`, level === 1 ? "heading" : "key"]] : [];
  if (kind !== "list" && kind !== "record") return [...pieces, [text, kind]];
  if (isOpen) return [...pieces, [text || (kind === "list" ? `Array(${parts.length})` : "Object"), "note"]];
  let length = 0;
  const write = (piece: string, pieceKind?: PreviewKind): boolean => {
    pieces.push([piece.slice(0, LINE - length), pieceKind ?? ""]);
    return (length += piece.length) < LINE;
  };
  if (!writeLine(preview, write)) pieces.push(["…", ""]);
  return pieces;
}

export class Tree {
  readonly node = element("div", { className: "tree", role: "tree", ariaLabel: "Values", tabIndex: 0 });
  readonly #showRows = rowsIn<TreeRow>(this.node, () => this.#createRow());
  readonly #toggled = new Map<string, boolean>();
  #sections: readonly Preview[] = [];
  #query = "";
  #rows: TreeRow[] = [];
  #activePath: string | undefined;

  constructor() {
    this.node.onkeydown = (event) => this.#press(event);
  }

  /** Forgets what is unfolded. */
  reset(): void {
    this.#toggled.clear();
    this.#activePath = undefined;
    this.node.scrollTop = 0;
  }

  show(sections: readonly Preview[], query: string): void {
    if (query !== this.#query) this.reset();
    this.#sections = sections;
    this.#query = query;
    this.#draw();
  }

  get #activeIndex(): number {
    return Math.max(
      0,
      this.#rows.findIndex(({ path }) => path === this.#activePath),
    );
  }

  #draw(): void {
    this.#rows = visibleRows(this.#sections, this.#toggled, this.#query);
    const active = this.#activeIndex;
    this.#activePath = this.#rows[active]?.path;
    this.#showRows(this.#rows);
    this.node.setAttribute("aria-activedescendant", `value-${active}`);
  }

  #activate({ path }: TreeRow, isOpen?: boolean): void {
    this.#activePath = path;
    if (isOpen !== undefined) this.#toggled.set(path, isOpen);
    this.#draw();
  }

  #createRow(): [HTMLElement, (row: TreeRow, index: number) => void] {
    const node = element("div", { role: "treeitem" });
    let shown: TreeRow;
    let drawn = "";
    node.onclick = () => {
      // Selecting some text ends with a click too.
      const isSelecting = String(getSelection()) !== "";
      this.#activate(shown, shown.isOpen === undefined || isSelecting ? undefined : !shown.isOpen);
    };
    const update = (row: TreeRow, index: number): void => {
      const { level, isOpen, isMatch, path } = (shown = row);
      const pieces = piecesOf(row);
      node.id = `value-${index}`;
      node.ariaSelected = String(path === this.#activePath);
      const content = JSON.stringify([level, isOpen, isMatch, pieces]);
      if (content === drawn) return;
      drawn = content;
      node.ariaLevel = String(level);
      node.ariaExpanded = isOpen === undefined ? null : String(isOpen);
      node.className = isMatch ? "match" : "";
      node.style.setProperty("--level", String(level));
      node.replaceChildren(...pieces.map(([text, className]) => span(className, text)));
    };
    return [node, update];
  }

  #press(event: KeyboardEvent): void {
    const rows = this.#rows;
    const index = this.#activeIndex;
    const { key } = event;
    if (!rows[index]) return;
    const { isOpen, level } = rows[index];
    const target = moveInList(key, index, rows.length);
    if (target !== undefined) this.#activate(rows[target]);
    else if (key === "Enter" || key === " ") this.#activate(rows[index], isOpen === undefined ? undefined : !isOpen);
    else if (key === (isOpen ? "ArrowLeft" : "ArrowRight") && isOpen !== undefined)
      this.#activate(rows[index], !isOpen);
    else if (key === "ArrowRight") this.#activate(rows[isOpen ? index + 1 : index] ?? rows[index]);
    else if (key === "ArrowLeft")
      this.#activate(rows.slice(0, index).findLast((row) => row.level < level) ?? rows[index]);
    else return;
    event.preventDefault();
    this.node.children[this.#activeIndex]?.scrollIntoView({ block: "nearest" });
  }
}
