import { currentCall, type RMIStatistics } from "farcall";
import { Knot, Widget, Workshop } from "../shared/workshop.js";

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

class TiedKnot extends Knot {
  readonly #listeners = new Set<unknown>();

  override async tie(listener: () => unknown): Promise<void> {
    this.#listeners.add(listener);
  }
}

export class WidgetWorkshop extends Workshop {
  #made = 0;

  /** Nothing here keeps the widgets or cleans them up: each lives exactly as long as a client holds it. */
  override async create(count: number): Promise<Widget[]> {
    return Array.from({ length: count }, () => new NumberedWidget(++this.#made));
  }

  override async knot(): Promise<Knot> {
    return new TiedKnot();
  }

  override async held(): Promise<NonNullable<RMIStatistics["objects"]>> {
    return currentCall()?.connection.statistics.objects ?? {};
  }
}
