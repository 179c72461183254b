/** Fewer fruitless resumes than this are bad luck, however long they take. */
const LEAST_FRUITLESS = 4;

/** Notices resumes that get nowhere, as behind a gateway that cuts the socket at each large message. */
export class Headway {
  /** How many resumes in a row have found the same frame on its way, in either direction. */
  fruitless = 0;
  /** Whether any has. Large frames then leave in small pieces, for the rest of the session. */
  wasStuck = false;
  /** Whether the last wire broke in the middle of a large frame from the peer. */
  brokeMidFrame = false;
  #since = 0;
  #peerReceived = 0;
  #received = 0;

  /** Takes the last frames that each side has, and the last that was sent. Returns for how long it has been stuck. */
  resumed(received: number, peerReceived: number, sent: number): number {
    const isStuck =
      (peerReceived === this.#peerReceived && peerReceived < sent) ||
      (received === this.#received && this.brokeMidFrame);
    this.#peerReceived = peerReceived;
    this.#received = received;
    this.brokeMidFrame = false;
    this.wasStuck ||= isStuck;
    this.fruitless = isStuck ? this.fruitless + 1 : 0;
    if (this.fruitless === 1) this.#since = performance.now();
    return this.fruitless < LEAST_FRUITLESS ? 0 : performance.now() - this.#since;
  }
}
