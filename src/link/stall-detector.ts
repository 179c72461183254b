/** Fewer failed resumes than this can be bad luck, however long they take. */
const LEAST_FAILURES = 4;

/** Notices resumes that make no progress, as happens behind a gateway that cuts the socket at each large message. */
export class StallDetector {
  /** How many resumes in a row have found the same frame undelivered, in either direction. */
  failures = 0;
  /** Whether any resume has. Large frames are then sent in small pieces, for the rest of the session. */
  wasStuck = false;
  /** Whether the last wire broke in the middle of a large frame from the peer. */
  brokeMidFrame = false;
  #since = 0;
  #peerReceived = 0;
  #received = 0;

  /** Takes the last frame that each side has, and the last that was sent. Returns for how many ms it has been stuck. */
  resumed(received: number, peerReceived: number, sent: number): number {
    const isStuck =
      (peerReceived === this.#peerReceived && peerReceived < sent) ||
      (received === this.#received && this.brokeMidFrame);
    this.#peerReceived = peerReceived;
    this.#received = received;
    this.brokeMidFrame = false;
    this.wasStuck ||= isStuck;
    this.failures = isStuck ? this.failures + 1 : 0;
    if (this.failures === 1) this.#since = performance.now();
    return this.failures < LEAST_FAILURES ? 0 : performance.now() - this.#since;
  }
}
