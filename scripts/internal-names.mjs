// Property names that the build for pages shortens, which no minifier can do by itself. A name belongs here only if
// the core never uses it on an object of the program's, the peer's or the platform's, and never writes it as a string.
// The browser tests run against that build.
export const internalNames = `
  abortAll accept acknowledge acknowledged adoptScopes announceScope answer answered answers arrival arrivals arrive
  asked attachments backlog beforeFlush blobRoom blocked buckets budget buffered bulky burst byValueOnly callLocally
  canResumeFrom channels checkDrained checkRoom checkRoot checks chooseStub classNumberOf classText closedScope
  congested connected consumer context copies deepest defineMethod describeClasses discard dismissed drained emptyScope
  entryOf equip exceeds exported failAll failure fetched findCallee finish finished flushReleases greeting grownWindows
  handleOf handles hasStubs hasUnsentOneWay heldByPeer holds imported incomingInterceptors inherited interceptor
  interrupted isHello isReference items keepRoot keeper lastId learnClass letGo link listener methodOf onStop operate
  options optionsOf outgoingInterceptors owesAnswer own owner peerName peerPipelines peerReady predict prototypeFor
  proxy queued readEntry readOne rebind receiver receivingParcel references refusal remoteClass removeAllIn replay reply
  replyType report resumeDelivery resumed rootDescription rootHandle rootIn sayGoodbye scheduleFlush scope scopes
  sendControl sendLimits sender sequence servesRoot sessionClosing sessionEnded sessionInterrupted sessionReady
  setHeldByPeer setRoot settle singles slowBatches special started stopListening stopped streams tokens traffic
  transport twin unavailable unreachable unread unsent unuse unwrap waitFor wakeBlocked weight whenReady wire written
`
  .trim()
  .split(/\s+/);
