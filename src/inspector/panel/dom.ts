// All text goes into text nodes and attributes, so nothing that a peer sent can become markup.

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function span(className: string, ...children: (Node | string)[]): HTMLElement {
  return element("span", { className }, ...children);
}

export function box(className: string, ...children: (Node | string)[]): HTMLElement {
  return element("div", { className }, ...children);
}

export function button(text: string, onclick: () => unknown, title = ""): HTMLButtonElement {
  return element("button", { type: "button", onclick, title }, text);
}

export function searchBox(label: string, placeholder: string, oninput: () => void): HTMLInputElement {
  return element("input", { type: "search", ariaLabel: label, placeholder, spellcheck: false, oninput });
}

/** Leaves unchanged text alone, so that a selection survives and a screen reader does not repeat it. */
export function setText(node: HTMLElement, text: string): void {
  if (node.textContent !== text) node.textContent = text;
}

/** Returns a function that shows one row for each item. Rows are reused, so they keep the focus and a click under way. */
export function rowsIn<Item>(
  parent: HTMLElement,
  createRow: () => [node: HTMLElement, update: (item: Item, index: number) => void],
): (items: readonly Item[]) => void {
  const rows: ReturnType<typeof createRow>[] = [];
  return (items) => {
    for (const [node] of rows.splice(items.length)) node.remove();
    items.forEach((item, index) => {
      if (!rows[index]) parent.append((rows[index] = createRow())[0]);
      rows[index][1](item, index);
    });
  };
}

/** The index that a key moves to in a list, if it is a key that moves. */
export function moveInList(key: string, index: number, length: number): number | undefined {
  const steps: Partial<Record<string, number>> = {
    ArrowUp: -1,
    ArrowDown: 1,
    PageUp: -10,
    PageDown: 10,
    Home: -length,
    End: length,
  };
  const step = steps[key];
  return step === undefined || length === 0 ? undefined : Math.max(0, Math.min(length - 1, index + step));
}
