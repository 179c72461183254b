import type { NatsConnection } from "@nats-io/transport-node";
import { ignore } from "../base/errors.js";
import { BrokerTopic, type BrokerTopicOptions, type Channel, type ChannelListener } from "../topics/broker-topic.js";
import { Broker } from "./broker.js";
import { asBuffer } from "./packets.js";
import { topicSubject } from "./subjects.js";

export type { BrokerTopic as NatsTopic };

function openChannel(broker: Broker, subject: string, listener: ChannelListener): Channel {
  const subscription = broker.subscribe(
    subject,
    ({ data }) => listener.receive(asBuffer(data)),
    (error) => listener.report(error),
  );
  // The broker answers a flush after it has handled the subscription. If the connection breaks first, `back` follows.
  const confirm = (): void => void broker.flush().then(() => subscription.isClosed() || listener.subscribed(), ignore);
  const stopWatching = broker.watch({
    back: confirm,
    denied: (denied, error) => {
      if (denied === subject) listener.report(error);
    },
  });
  confirm();
  return {
    get maxPacketBytes(): number {
      return broker.maxPayload;
    },
    checkOpen: () => broker.checkOpen(),
    send: (packets) => packets.forEach((packet) => broker.publish(subject, packet)),
    close(): void {
      subscription.unsubscribe();
      stopWatching();
    },
  };
}

/** A `Topic` whose values reach the subscribers of every topic of that name, in any process on this NATS. */
export function natsTopic<T = unknown>(
  nats: NatsConnection,
  name: string,
  options: BrokerTopicOptions = {},
): BrokerTopic<T> {
  const broker = Broker.of(nats);
  const subject = topicSubject(name);
  return new BrokerTopic((listener) => openChannel(broker, subject, listener), options);
}
