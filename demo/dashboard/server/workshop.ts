import { Widget, Workshop } from "../shared/workshop.js";

class NumberedWidget extends Widget {
  readonly #serial: number;

  constructor(serial: number) {
    super();
    this.#serial = serial;
  }

  override async serial(): Promise<number> {
    return this.#serial;
  }
}

export class WidgetWorkshop extends Workshop {
  #made = 0;

  /** Nothing here keeps the widgets or cleans them up: each lives exactly as long as a client holds it. */
  override async create(count: number): Promise<Widget[]> {
    return Array.from({ length: count }, () => new NumberedWidget(++this.#made));
  }
}
