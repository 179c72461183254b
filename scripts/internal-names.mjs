// Property names that the build for pages shortens, which no minifier can do by itself. A name belongs here only if
// the core never uses it on an object of the program's, the peer's or the platform's, and never writes it as a string.
// The browser tests run against that build.
export const internalNames = `
  abortAll accept acknowledge acknowledged active address adoptScopes after announceScope answer answered answers
  Answers append arrival arrivals arrive asked attach attachments backlog batchSize before beforeFlush begin blobRoom
  blocked body buckets budget buffered bulky burst byValueOnly callLocally canResumeFrom carryOut chain channels check
  checkDrained checkRoom checkRoot checks chooseStub classes classText closedScope closing congested connected consumer
  context controller copies count createView dead deepest defineMethod description direct discard dismissed drained drop
  emptyScope end ended entry entryOf equip exceeds exported fail failAll failure fetch fetched filled findCallee finish
  finished flush flushReleases forbidden forget frame give gone greeting grownWindows handle handleOf handles hasStubs
  hasUnsentOneWay header heldByPeer hold holds id imported incomingInterceptors inherited interceptor interrupted
  isHello isReference items keeper keepRoot known lastId learnClass left letGo level link listen listener messages
  methodOf object objects offer older online onStop operate options optionsOf order outgoingInterceptors owesAnswer own
  owner part parts peerName peerPipelines peerReady plan position predict presize promise prototypeFor proxy put queue
  queued readEntry readOne rebind receiver receivingParcel references refusal release remoteClass remove removeAllIn
  replay reply replyType report reserve resume resumed resumeDelivery retry returned rootDescription rootHandle rootIn
  run sayGoodbye scheduleFlush scope scopes sendControl sender sendLimits sequence servesRoot sessionClosing
  sessionEnded sessionInterrupted sessionReady setHeldByPeer setRoot settle singles skip slowBatches special started
  stop stopListening stopped streams string strong stubs take timer tokens took trace traffic transport twin unavailable
  unreachable unread unsent unuse unwrap used users variable variables visible waitFor wake wakeBlocked watch weak
  weight whenReady wire written
`
  .trim()
  .split(/\s+/);
