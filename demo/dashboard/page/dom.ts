export function byId<Type extends HTMLElement = HTMLElement>(id: string): Type {
  return document.getElementById(id) as Type;
}

/** Strings become text nodes, never markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

/** Leaves unchanged text alone, so that a selection survives and a screen reader does not repeat it. */
export function setText(node: HTMLElement, text: string): void {
  if (node.textContent !== text) node.textContent = text;
}

export function say(node: HTMLElement, text: string, tone: "plain" | "good" | "bad" = "plain"): void {
  setText(node, text);
  node.dataset.tone = tone;
}

export function sayError(node: HTMLElement, error: unknown): void {
  say(node, String(error), "bad");
}

/** What the action throws is shown in `note`. */
export function onClick(button: HTMLElement, note: HTMLElement, action: () => unknown): void {
  button.addEventListener("click", async () => {
    // Unlike `disabled`, this lets a button keep the keyboard's focus.
    if (button.ariaDisabled === "true") return;
    try {
      await action();
    } catch (error) {
      sayError(note, error);
    }
  });
}

export function fillTable(body: HTMLTableSectionElement, rows: string[][]): void {
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((texts, index) => {
    const row = body.rows[index] ?? body.insertRow();
    texts.forEach((text, column) => setText(row.cells[column] ?? row.insertCell(), text));
  });
}
